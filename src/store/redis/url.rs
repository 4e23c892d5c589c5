//! Reads a store's URL, and prints one without its password.

use std::time::Duration;

use redis::{ConnectionInfo, IntoConnectionInfo};

use crate::error::{Error, Result};

const FORM: &str = "write redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], with any punctuation in the \
                    password percent-encoded";
const MAX_SECONDS: f64 = 1e8;

/// What a URL asks for.
#[derive(Clone)]
pub struct Settings {
    /// The URL, fit to print.
    pub name: String,
    pub seed: ConnectionInfo,
    /// How long a node may stay silent or away before calls fail.
    pub timeout: Duration,
    /// How long keys outlive their last refresh.
    pub expiry: Duration,
    pub allow_eviction: bool,
}

impl Settings {
    pub fn parse(text: &str) -> Result<Self> {
        let name = redact(text);
        // No message quotes the text: in a malformed URL, any part of it may be the password.
        let invalid = |why: &str| Error::Invalid(format!("cannot use the store {name}: {why}"));
        let url = redis::parse_redis_url(text).ok_or_else(|| invalid(FORM))?;
        if matches!(url.scheme(), "rediss" | "valkeys") {
            return Err(invalid("TLS is not supported; use redis:// through a tunnel"));
        }
        if !matches!(url.scheme(), "redis" | "valkey") || url.fragment().is_some() {
            return Err(invalid(FORM));
        }
        let seconds = |key: &str, value: &str, least: f64| {
            let number = value.strip_suffix('s').unwrap_or(value).parse().ok();
            let number = number.filter(|number| (least..=MAX_SECONDS).contains(number));
            number.map(Duration::from_secs_f64).ok_or_else(|| {
                invalid(&format!("{key} must be a number of seconds from {least} to {MAX_SECONDS}"))
            })
        };
        let (mut timeout, mut expiry) = (Duration::from_secs(15), Duration::from_secs(3600));
        let mut allow_eviction = false;
        for (key, value) in url.query_pairs() {
            match (&*key, &*value) {
                ("timeout", value) => timeout = seconds("timeout", value, 0.1)?,
                ("expiry", value) => expiry = seconds("expiry", value, 1.0)?,
                ("allow-eviction", "") => allow_eviction = true,
                _ => {
                    return Err(invalid(
                        "its parameters can be timeout=SECONDS, expiry=SECONDS and allow-eviction",
                    ));
                }
            }
        }
        let seed = url.into_connection_info().map_err(|_| invalid(FORM))?;
        let login = seed.redis_settings().clone().set_skip_set_lib_name();
        let tcp = seed.tcp_settings().clone().set_nodelay(true);
        let seed = seed.set_redis_settings(login).set_tcp_settings(tcp);
        Ok(Self { name, seed, timeout, expiry, allow_eviction })
    }

    /// Hides the password in text from a server, whose errors may quote the command they refuse.
    pub fn scrub(&self, text: String) -> String {
        match self.seed.redis_settings().password() {
            Some(password) if !password.is_empty() => text.replace(password, "***"),
            _ => text,
        }
    }
}

/// The URL without its user, password and parameters. It need not be well formed.
pub fn redact(url: &str) -> String {
    let (scheme, rest) = match url.split_once("://") {
        Some((scheme, rest)) if scheme.chars().all(|c| c.is_ascii_alphabetic() || c == '+') => {
            (format!("{scheme}://"), rest)
        }
        _ => (String::new(), url),
    };
    let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
    let place = place.split(['?', '#']).next().unwrap_or_default();
    let after_host = place.rsplit(']').next().unwrap_or_default();
    let port = after_host.split_once(':').map_or("", |(_, port)| port);
    // An `@` among the parameters, or a port that is no number: the secret could be anywhere.
    if login.contains(['?', '#']) || !port.chars().all(|c| c.is_ascii_digit() || c == '/') {
        return format!("{scheme}***");
    }
    format!("{scheme}{}{place}", if login.is_empty() { "" } else { "***@" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_the_place_and_loses_the_login() {
        assert_eq!(redact("redis://me:pw@host:1/2?timeout=3"), "redis://***@host:1/2");
        assert_eq!(redact("redis://[::1]:6379"), "redis://[::1]:6379");
    }

    #[test]
    fn a_malformed_url_is_refused_without_its_password() {
        for url in [
            "redis://:hunter2",
            "redis://me:hunter2/x@host",
            "redis://me:1?hunter2@host",
            "redis://me:1#hunter2@host",
            "redis://host?password=a@hunter2",
            "redis://host?timeout=hunter2",
            "redis://:hunter2@host?expiry=0",
            "redis://:hunter2@host:99999",
            "rediss://:hunter2@host",
            "unix:///socket?pass=hunter2",
            ":hunter2@host",
        ] {
            match Settings::parse(url) {
                Err(Error::Invalid(message)) => assert!(!message.contains("hunter2"), "{message}"),
                _ => panic!("{url} was not refused"),
            }
        }
    }
}
