//! Config files, and the sizes, times and lists in them.
#![no_main]

use slacache::settings::Sources;
use slacache_fuzz::Site;

thread_local!(static SITE: Site = Site::default());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let variables =
        vec![("SLACACHE_CONFIG".into(), SITE.with(|site| site.put("config", bytes)).into())];
    if let Ok((settings, _)) = (Sources { hints: Vec::new(), variables }).resolve() {
        // What `MPI_File_get_info` shows can be given again.
        let shown = settings.shown().into_iter();
        let hints = shown.map(|(name, value)| (format!("slacache_{name}"), value.into())).collect();
        Sources { hints, variables: Vec::new() }.resolve().unwrap();
    }
});
