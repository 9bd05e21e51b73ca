//! The kinds of value that a setting takes: how each is read, shown and described.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;

use crate::extent::BlockSize;
use crate::units;

pub trait Value: Sized {
    /// The word for leaving an optional setting of this kind unset.
    const UNSET: &'static str = "auto";

    /// Completes "expected …".
    fn expected() -> String;
    fn parse(text: &str) -> Option<Self>;
    fn show(&self) -> String;

    /// Paths override this: they need not be UTF-8.
    fn parse_bytes(text: &OsStr) -> Option<Self> {
        Self::parse(text.to_str()?.trim())
    }
}

impl<T: Value> Value for Option<T> {
    fn expected() -> String {
        format!("{}, or {}", T::expected(), T::UNSET)
    }

    fn parse(text: &str) -> Option<Self> {
        Self::parse_bytes(text.as_ref())
    }

    fn parse_bytes(text: &OsStr) -> Option<Self> {
        if text.eq_ignore_ascii_case(T::UNSET) {
            Some(None)
        } else {
            T::parse_bytes(text).map(Some)
        }
    }

    fn show(&self) -> String {
        self.as_ref().map_or(T::UNSET.into(), T::show)
    }
}

/// Declares an enum whose values are words.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$item_doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name { $($(#[$item_doc])* $variant,)* }

        impl $name {
            pub const ALL: &[$name] = &[$($name::$variant),*];
        }

        impl Value for $name {
            fn expected() -> String {
                format!("one of {}", [$($word),*].join(", "))
            }

            fn parse(text: &str) -> Option<Self> {
                let word = text.replace('-', "");
                Self::ALL.iter().copied().find(|value| value.show().eq_ignore_ascii_case(&word))
            }

            fn show(&self) -> String {
                match self { $($name::$variant => $word,)* }.into()
            }
        }
    };
}

choice! {
    /// The memory cache's replacement policy.
    Policy { Lru = "lru", Lfu = "lfu", Fifo = "fifo", Arc = "arc", }
}
choice! {
    /// What enters the SSD tier.
    Admit { Selective = "selective", All = "all", None = "none", }
}
choice! {
    /// How data is spread over the SSD servers.
    Layout {
        /// 1-DH: striped over all servers.
        Horizontal = "1dh",
        /// 1-DV: one server for each process.
        Vertical = "1dv",
        /// 2-D: striped inside one group of servers.
        Grouped = "2d",
    }
}
choice! {
    /// When written data has to be in the home file.
    Drain {
        /// When a sync or close returns.
        Sync = "sync",
        /// When the job ends.
        Background = "background",
        /// When somebody asks for it.
        Lazy = "lazy",
    }
}
choice! {
    /// The kind of the home file system. Where a job's hosts differ, the last in this order counts:
    /// one of them may be the NFS server of the others.
    HomeType { Posix = "posix", Gpfs = "gpfs", Beegfs = "beegfs", Lustre = "lustre", Nfs = "nfs", }
}
choice! {
    /// When other ranks see a write.
    Visibility { Immediate = "immediate", Sync = "sync", }
}
choice! {
    /// Whether nodes answer each other's requests.
    Switch { On = "on", Off = "off", }
}
choice! {
    /// Which segments are read whole, with their heads kept on flash.
    Lift {
        /// Those with strong locality.
        Auto = "auto",
        /// None, and nothing is read ahead.
        Off = "off",
        /// Every one that is read from.
        Always = "always",
    }
}
choice! {
    /// The cost model's formula.
    Formula {
        /// Contention, distance and the trip home.
        Full = "full",
        /// SLA-Cache as published.
        Sla = "sla",
        /// S4D-Cache as published.
        S4d = "s4d",
    }
}

/// A number of bytes, at least `LEAST`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size<const LEAST: u64 = 0>(pub u64);

impl<const LEAST: u64> Value for Size<LEAST> {
    fn expected() -> String {
        match LEAST {
            0 => "a size such as 512M or 1.5G".into(),
            _ => format!("a size of at least {}, such as 64K or 1M", units::show_size(LEAST)),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        units::parse_size(text).filter(|&bytes| bytes >= LEAST).map(Size)
    }

    fn show(&self) -> String {
        units::show_size(self.0)
    }
}

impl Value for BlockSize {
    fn expected() -> String {
        "a power of two from 4K to 1M".into()
    }

    fn parse(text: &str) -> Option<Self> {
        BlockSize::new(units::parse_size(text)?)
    }

    fn show(&self) -> String {
        units::show_size(self.bytes())
    }
}

/// Bytes per second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bandwidth(pub u64);

impl Value for Bandwidth {
    fn expected() -> String {
        "a size per second such as 150M or 2G/s".into()
    }

    fn parse(text: &str) -> Option<Self> {
        units::parse_bandwidth(text).map(Bandwidth)
    }

    fn show(&self) -> String {
        units::show_size(self.0)
    }
}

impl Value for Duration {
    fn expected() -> String {
        "a time such as 100us or 2ms".into()
    }

    fn parse(text: &str) -> Option<Self> {
        units::parse_time(text)
    }

    fn show(&self) -> String {
        units::show_time(*self)
    }
}

/// A number of servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count(pub u64);

impl Value for Count {
    fn expected() -> String {
        "a whole number from 1 to 65535".into()
    }

    fn parse(text: &str) -> Option<Self> {
        text.parse::<u16>().ok().filter(|&count| count > 0).map(|count| Count(count.into()))
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

impl Value for PathBuf {
    const UNSET: &'static str = "none";

    fn expected() -> String {
        "a path".into()
    }

    fn parse(text: &str) -> Option<Self> {
        Self::parse_bytes(text.as_ref())
    }

    fn parse_bytes(text: &OsStr) -> Option<Self> {
        // No shell sees a hint or a config file, so `~/` is ours to expand.
        match (text.as_bytes().strip_prefix(b"~/"), std::env::home_dir()) {
            (Some(rest), Some(home)) => Some(home.join(OsStr::from_bytes(rest))),
            _ => Some(text.into()),
        }
    }

    fn show(&self) -> String {
        self.display().to_string()
    }
}

/// Distinct directories, at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directories(pub Vec<PathBuf>);

impl Value for Directories {
    const UNSET: &'static str = "none";

    fn expected() -> String {
        "1 to 255 directories with commas between them".into()
    }

    fn parse(text: &str) -> Option<Self> {
        Self::parse_bytes(text.as_ref())
    }

    fn parse_bytes(text: &OsStr) -> Option<Self> {
        let mut directories = Vec::new();
        let names = text.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        for name in names.filter(|name| !name.is_empty()) {
            let directory = PathBuf::parse_bytes(OsStr::from_bytes(name))?;
            if !directories.contains(&directory) {
                directories.push(directory);
            }
        }
        (1..=255).contains(&directories.len()).then_some(Directories(directories))
    }

    fn show(&self) -> String {
        self.0.iter().map(Value::show).collect::<Vec<_>>().join(",")
    }
}

impl Value for Targets {
    fn expected() -> String {
        "off, error, warn, info, debug, trace, or a filter such as warn,slacache::store=debug"
            .into()
    }

    fn parse(text: &str) -> Option<Self> {
        let directives: Vec<String> =
            text.split(',').map(|part| part.trim().to_lowercase()).collect();
        // To `tracing`, a misspelt level is the name of a module, and silences everything.
        let meaningful = |part: &String| {
            part.contains('=')
                || part.starts_with("slacache")
                || part.parse::<LevelFilter>().is_ok()
        };
        directives.iter().all(meaningful).then(|| directives.join(",").parse().ok())?
    }

    fn show(&self) -> String {
        self.to_string().to_lowercase()
    }
}
