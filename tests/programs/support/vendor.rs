//! Where the programs of Picket and its peers are. The benchmarks use this too.

use std::path::PathBuf;

use picket_drill::Program;

/// Who made a server or sentinel. Tests that use a peer carry `#[ignore = "needs peers"]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vendor {
    /// The programs of this build.
    Picket,
    /// Picket's last release.
    LastRelease,
    /// Redis 7.0.
    Redis70,
    /// Redis 8.0.
    Redis80,
    /// Valkey 8.1.
    Valkey81,
}

impl Vendor {
    /// Its data server.
    pub fn server(self) -> Program {
        self.program("server")
    }

    /// Its sentinel.
    pub fn sentinel(self) -> Program {
        self.program("sentinel")
    }

    /// A peer's `server`, `sentinel` or `cli`, or Picket's `server` or `sentinel`.
    pub fn program(self, which: &str) -> Program {
        Program::new(self.path(which))
    }

    /// Where that program is.
    pub fn path(self, which: &str) -> PathBuf {
        let path = self.expected_path(which);
        assert!(path.exists(), "{} is missing: run .ci/install-peers", path.display());
        path
    }

    /// Whether its server is there to be run.
    pub fn is_installed(self) -> bool {
        self.expected_path("server").exists()
    }

    /// A peer's folder in `$PICKET_PEERS`.
    pub fn folder(self) -> Option<&'static str> {
        match self {
            Self::Picket => None,
            Self::LastRelease => Some("picket-d270b62"),
            Self::Redis70 => Some("redis-7.0"),
            Self::Redis80 => Some("redis-8.0"),
            Self::Valkey81 => Some("valkey-8.1"),
        }
    }

    fn expected_path(self, which: &str) -> PathBuf {
        let Some(folder) = self.folder() else {
            // Cargo builds all of a package's programs into one directory.
            return PathBuf::from(env!("CARGO_BIN_EXE_picket"))
                .with_file_name(format!("picket-{which}"));
        };
        let peers = std::env::var_os("PICKET_PEERS").map(PathBuf::from);
        let peers = peers.or_else(|| Some(std::env::home_dir()?.join(".cache/picket/peers")));
        peers.unwrap_or_default().join(folder).join(format!("redis-{which}"))
    }
}
