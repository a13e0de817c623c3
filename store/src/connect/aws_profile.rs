//! A profile from `~/.aws/config` and `~/.aws/credentials`, which `object_store` does not read.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::PathBuf;

use keyship_artifacts::{Error, Result};

use crate::settings::Settings;

/// The entries of the chosen profile; empty if there is none and none was asked for.
#[derive(Default)]
pub(super) struct Profile {
    name: String,
    entries: HashMap<String, String>,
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
        let mut profile = Self { name: name.to_owned(), entries: HashMap::new() };
        // The second file wins.
        for (variable, usual) in [
            ("AWS_CONFIG_FILE", ".aws/config"),
            ("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials"),
        ] {
            let file = settings.get(variable).map(PathBuf::from).or(settings.in_home(usual));
            let Some(file) = file else { continue };
            match std::fs::read(&file) {
                Ok(bytes) => profile.read(&String::from_utf8_lossy(&bytes)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(Error::io(file.display(), &error)),
            }
        }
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

    fn read(&mut self, text: &str) {
        let (mut inside, mut in_block) = (false, false);
        for line in text.trim_start_matches('\u{feff}').lines() {
            let entry = line.trim();
            if let Some((section, _)) = entry.strip_prefix('[').and_then(|r| r.split_once(']')) {
                let section = section.trim();
                inside = section.strip_prefix("profile ").unwrap_or(section).trim() == self.name;
                in_block = false;
            } else if inside
                && !entry.starts_with(['#', ';'])
                && !(in_block && line.starts_with([' ', '\t']))
                && let Some((key, value)) = entry.split_once('=')
            {
                // `s3 =` opens an indented block, whose entries are not the profile's own.
                in_block = value.is_empty();
                self.entries.insert(key.trim().to_lowercase(), value.trim().to_owned());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_chosen_profiles_own_entries_are_read() {
        let mut profile = Profile { name: "night".into(), entries: HashMap::new() };
        profile.read(
            "[default]\nregion=a\n[profile night] # note\r\nRegion = b\r\n# region = c\n\
             s3 =\n  region = d\naws_session_token = x==\n[nightly]\nregion = e",
        );
        assert_eq!(profile.get("region"), Some("b"));
        assert_eq!(profile.get("aws_session_token"), Some("x=="));
        assert_eq!(profile.check_supported(), Ok(()));
        profile.read("[night]\nsso_session = work");
        assert!(profile.check_supported().unwrap_err().to_string().contains("credential_process"));
    }
}
