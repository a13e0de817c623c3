//! A profile from `~/.aws/config` and `~/.aws/credentials`, which `object_store` does not read.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::PathBuf;

use keyship_artifacts::{Error, Result};

use crate::settings::Settings;

/// A section's entries. One in an indented block, such as `s3 =`, has the key `s3.NAME`.
type Entries = HashMap<String, String>;

/// The entries of the chosen profile; empty if there is none and none was asked for.
#[derive(Clone, Default)]
pub(super) struct Profile {
    name: String,
    entries: Entries,
    /// The `[services]` section that it names.
    services: Entries,
}

impl Profile {
    /// The profile that the settings choose, or the default one.
    pub(super) fn load(settings: &Settings) -> Result<Self> {
        match settings.get("AWS_PROFILE").or(settings.get("AWS_DEFAULT_PROFILE")) {
            Some(name) if settings.get("AWS_ACCESS_KEY_ID").is_none() => {
                Self::named(settings, name)
            }
            // A service often runs with another user's HOME, and has credentials of its own.
            name => Ok(Self::named(settings, name.unwrap_or("default")).unwrap_or_default()),
        }
    }

    pub(super) fn named(settings: &Settings, name: &str) -> Result<Self> {
        let mut text = String::new();
        // The second file wins.
        for (variable, usual) in [
            ("AWS_CONFIG_FILE", ".aws/config"),
            ("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials"),
        ] {
            let file = settings.get(variable).map(PathBuf::from).or(settings.in_home(usual));
            let Some(file) = file else { continue };
            match std::fs::read(&file) {
                Ok(bytes) => text += &format!("{}\n[]\n", String::from_utf8_lossy(&bytes)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(Error::io(file.display(), &error)),
            }
        }
        let profile = Self::parse(&text, name);
        if profile.entries.is_empty() {
            return Err(Error::call(format!(
                "no profile {name:?} in ~/.aws/config or ~/.aws/credentials; check AWS_PROFILE"
            )));
        }
        Ok(profile)
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.entries.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// The endpoint of `service`, such as `s3`, or else the one for all services.
    pub(super) fn endpoint_of(&self, service: &str) -> Option<&str> {
        let own = self.services.get(&format!("{service}.endpoint_url"));
        own.map(String::as_str).or(self.get("endpoint_url"))
    }

    /// Refuses the logins that only AWS's own tools can perform, rather than act as someone else.
    pub(super) fn check_supported(&self) -> Result<()> {
        let logins = ["sso_session", "sso_start_url", "login_session"];
        let mfa = self.get("role_arn").map(|_| "mfa_serial");
        let login = logins.into_iter().chain(mfa).find(|key| self.get(key).is_some());
        login.map_or(Ok(()), |key| Err(self.needs_the_cli(key)))
    }

    pub(super) fn needs_the_cli(&self, login: &str) -> Error {
        let name = &self.name;
        Error::call(format!(
            "profile {name:?} logs in through {login}; if the AWS CLI can use it, make a profile \
             with `credential_process = aws configure export-credentials --profile {name}`"
        ))
    }

    fn parse(text: &str, name: &str) -> Self {
        let entries = read_sections(text, |words| words == [name] || words == ["profile", name]);
        let services = entries.get("services").map_or("", String::as_str);
        let services = read_sections(text, |words| words == ["services", services]);
        Self { name: name.to_owned(), entries, services }
    }
}

/// The entries of the sections whose heading, as its kind and its name, `is_wanted`.
fn read_sections(text: &str, is_wanted: impl Fn(&[&str]) -> bool) -> Entries {
    let (mut entries, mut inside, mut block) = (Entries::new(), false, None);
    for line in text.lines() {
        let entry = line.trim_start_matches('\u{feff}').trim();
        if let Some((heading, _)) = entry.strip_prefix('[').and_then(|r| r.split_once(']')) {
            let words: Vec<_> = heading.trim().splitn(2, [' ', '\t']).map(str::trim).collect();
            (inside, block) = (is_wanted(&words) || is_wanted(&[heading.trim()]), None);
        } else if inside
            && !entry.starts_with(['#', ';'])
            && let Some((key, value)) = entry.split_once('=')
        {
            let mut key = key.trim().to_lowercase();
            // In a command, `;` and `#` mean what they mean to a shell.
            let value = if key == "credential_process" { value } else { without_comment(value) };
            let indent = line.len() - line.trim_start().len();
            match &block {
                Some((name, outer)) if indent > *outer => key = format!("{name}.{key}"),
                _ => block = value.trim().is_empty().then(|| (key.clone(), indent)),
            }
            entries.insert(key, value.trim().to_owned());
        }
    }
    entries
}

/// A comment starts with `#` or `;` after a space.
fn without_comment(value: &str) -> &str {
    let mut marks = value.match_indices(['#', ';']).map(|(at, _)| &value[..at]);
    marks.find(|before| before.ends_with([' ', '\t'])).unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_chosen_profiles_own_entries_are_read() {
        let text = "[default]\nregion=a\n[profile night] # note\r\nRegion = b ; Bonn\r\n\
            # region = c\ns3 = # a block\n  region = d\naws_session_token = x#;==\t# old\n\
            credential_process = a ; b\n[nightly]\nregion = e\n[services night]\nregion = f";
        let profile = Profile::parse(text, "night");
        assert_eq!(profile.get("region"), Some("b"));
        assert_eq!(profile.get("aws_session_token"), Some("x#;=="));
        assert_eq!(profile.get("credential_process"), Some("a ; b"));
        assert_eq!(profile.check_supported(), Ok(()));
        let profile = Profile::parse("[night]\nsso_session = work", "night");
        assert!(profile.check_supported().unwrap_err().to_string().contains("credential_process"));
    }
}
