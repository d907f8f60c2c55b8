//! The value of `--sentinel`: addresses, or a URL as client libraries write it.
//!
//! It may hold a password, so no error repeats any of it.

use percent_encoding::percent_decode_str;
use picket_sentinel_core::{Credentials, Endpoint, Host, Secret};

const DEFAULT_PORT: u16 = 26_379;
const FORM: &str = "--sentinel takes HOST:PORT[,HOST:PORT...] or \
    redis[s]://[[USER]:PASSWORD@]HOST:PORT[,HOST:PORT...][/GROUP]";

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Url {
    pub(crate) addresses: Vec<Endpoint>,
    pub(crate) login: Credentials,
    pub(crate) uses_tls: bool,
    pub(crate) group: Option<String>,
}

impl Url {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("redis", text.trim()));
        let scheme = scheme.to_ascii_lowercase();
        let uses_tls = match scheme.trim_end_matches("sentinel").trim_end_matches(['+', '-']) {
            "redis" | "valkey" | "" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(FORM),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        // As in redis-cli, a lone word is the password.
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        if rest.contains('?') {
            return Err("--sentinel takes no ?query: use flags for those settings");
        }
        let (rest, fragment) = rest.split_once('#').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        // A number in the path is a database, which means nothing to a sentinel.
        let mut names = [fragment]
            .into_iter()
            .chain(path.split('/').filter(|part| part.parse::<u32>().is_err()));
        let password: Vec<u8> = percent_decode_str(password).collect();
        Ok(Self {
            addresses: hosts
                .split(',')
                .map(|host| address(host.trim()).ok_or(FORM))
                .collect::<Result<_, _>>()?,
            login: Credentials {
                user: Some(decode(user)).filter(|user| !user.is_empty()),
                password: (!password.is_empty()).then_some(Secret(password)),
            },
            uses_tls,
            group: names.find(|name| !name.is_empty()).map(decode),
        })
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn address(text: &str) -> Option<Endpoint> {
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    let host = Host::parse(bare).filter(|_| text.parse::<u16>().is_err());
    host.map(|host| Endpoint { host, port: DEFAULT_PORT }).or_else(|| Endpoint::parse_joined(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(text: &str) -> String {
        let addresses = Url::parse(text).unwrap().addresses;
        addresses.iter().map(Endpoint::to_string).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn addresses_may_leave_out_the_port() {
        assert_eq!(addresses(" a:1, b "), "a:1 b:26379");
        assert_eq!(addresses("REDIS://[::1]:2,[::1],::1/"), "[::1]:2 [::1]:26379 [::1]:26379");
    }

    #[test]
    fn the_urls_of_client_libraries_are_understood() {
        for text in [
            "rediss://ann:p%40s/s@a:1/orders",
            "rediss+sentinel://ann:p@s%2Fs@a:1/orders/0",
            "rediss-sentinel://ann:p%40s%2fs@a:1/0#orders",
        ] {
            let url = Url::parse(text).unwrap();
            assert_eq!((url.uses_tls, url.group.as_deref()), (true, Some("orders")), "{text}");
            assert_eq!(url.login.user.as_deref(), Some("ann"));
            assert_eq!(url.login.password, Some(Secret(b"p@s/s".to_vec())));
        }
        assert_eq!(Url::parse("redis://x@a").unwrap(), Url::parse("redis://:x@a/0").unwrap());
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "26379", "http://a", "a:0", "a:x", "a:1,", "a b", "redis://a?tls=1"] {
            assert!(Url::parse(text).is_err(), "{text}");
        }
    }
}
