//! Plans, descriptions of placed files, and the headers of their parts.
#![no_main]

use slacache::store::placed::{Description, Found, StripeTable};
use slacache_fuzz::Site;

const PLAN: &str = "version = 1\ndisks = 1\nflash = 1\nregions = [{ start = 0, disk_stripe = 1024, flash_stripe = 1024 }]";

thread_local!(static SITE: Site = {
    let site = Site::default();
    site.write(&[("layout", &site.put("plan", PLAN.as_bytes()))]);
    site
});

fn check(table: &StripeTable) {
    assert_eq!(StripeTable::parse(&table.to_text()).unwrap().to_text(), table.to_text());
    for offset in table.regions().iter().flat_map(|region| [region.start, region.start / 2]) {
        let (part, place) = table.locate(offset);
        assert_eq!(table.size_given(part, place.offset + 1), offset + 1);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| SITE.with(|site| {
    StripeTable::read(&site.put("plan", bytes)).iter().for_each(check);
    if let Ok(Some(Found { description, .. })) = Found::at(&site.put("description", bytes)) {
        check(&StripeTable::parse(&description.to_text()).unwrap());
        assert!(
            Description::parse(&description.to_text()).unwrap().parts().eq(description.parts())
        );
    }
    let part = site.find("flash", ".part");
    let sound = std::fs::read(&part).unwrap();
    let damaged = sound.iter().zip(bytes.iter().chain([0].iter().cycle())).map(|(a, b)| a ^ b);
    for content in [bytes.to_vec(), damaged.collect(), sound] {
        std::fs::write(&part, content).unwrap();
        let found = Found::at(&site.path("home")).unwrap().unwrap();
        let _ = found.open(false).and_then(|placed| placed.size());
    }
}));
