//! Manifests and markers, as `slacache status` reads them. It changes no file that they name.
#![no_main]

use std::fs;

use slacache::store::flash::admin::Admin;
use slacache_fuzz::Site;

thread_local!(static SITE: Site = Site::with_undrained_data());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| SITE.with(|site| {
    let admin = Admin::new(&site.settings()).unwrap();
    for path in [site.find("flash", ".json"), site.find("", ".slacache-undrained-")] {
        let sound = fs::read(&path).unwrap();
        fs::write(&path, bytes).unwrap();
        let _ = admin.items(Some(&site.path("home")));
        assert_eq!(admin.items(None).unwrap().len(), 1, "a damaged entry is still listed");
        fs::write(&path, sound).unwrap();
    }
}));
