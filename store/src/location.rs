//! Tells a URL from a path, and shows either without the secrets that a URL can carry.

use std::path::{Component, Path, PathBuf};

use keyship_artifacts::{Error, Result};

/// The scheme of `location` in lower case and what follows `://`, if it is a URL.
pub(crate) fn split_url(location: &str) -> Option<(String, &str)> {
    let (scheme, rest) = location.split_once("://")?;
    let is_scheme = scheme.len() > 1 && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric());
    is_scheme.then(|| (scheme.to_lowercase(), rest))
}

/// Whether `location` is a URL, as against a path.
pub fn is_url(location: &str) -> bool {
    split_url(location).is_some()
}

/// `location` without a password or a signed query, fit for a message or a log.
pub fn display_location(location: &str) -> String {
    let Some((scheme, mut rest)) = split_url(location) else { return location.to_owned() };
    let authority = rest.split('/').next().unwrap_or(rest);
    // A pasted password may hold a slash, so that its `@` lies beyond what looks like the host.
    let cut_password = !authority.starts_with('[')
        && authority.split_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_err());
    let login_end = if cut_password { rest.rfind('@') } else { authority.rfind('@') };
    if let Some(at) = login_end.filter(|_| !scheme.starts_with("abfs")) {
        rest = &rest[at + 1..];
    }
    // In a bucket, a `?` is part of a name or a glob unless it is followed by parameters.
    if let Some((path, query)) = rest.split_once('?')
        && (scheme.starts_with("http") || query.contains('='))
    {
        rest = path;
    }
    format!("{scheme}://{rest}")
}

/// Refuses a path that was most likely meant as a URL or as the home folder, unless its first
/// folder exists. Otherwise a table would go to a new folder called `s3:` or `~`.
pub fn check_path(path: &str) -> Result<()> {
    const SCHEMES: [&str; 10] =
        ["s3", "s3a", "gs", "az", "azure", "abfs", "abfss", "http", "https", "file"];
    let (first, rest) = path.split_once('/').unwrap_or((path, ""));
    let (scheme, after) = match first.split_once(':') {
        Some((scheme, _)) => (scheme, &path[scheme.len() + 1..]),
        None if rest.starts_with('/') => (first, rest),
        None => ("", ""),
    };
    let scheme = scheme.to_lowercase();
    let refusal = match first {
        _ if Path::new(first).is_dir() => return Ok(()),
        "~" => format!("{path}: only a shell reads ~ as the home folder; write the whole path"),
        _ if SCHEMES.contains(&scheme.as_str()) => {
            let url = display_location(&format!("{scheme}://{}", after.trim_start_matches('/')));
            format!("a URL has :// after {scheme}; did you mean {url}?")
        }
        _ => return Ok(()),
    };
    Err(Error::call(refusal))
}

/// The directory that `location` names, if it is a path or a `file://` URL.
pub(crate) fn local_path(location: &str) -> Result<Option<PathBuf>> {
    match split_url(location) {
        None if location.is_empty() => Err(Error::call("the table's location is empty")),
        None => check_path(location).map(|()| Some(location.into())),
        Some((scheme, _)) if scheme == "file" => {
            let path = url::Url::parse(location).ok().and_then(|url| url.to_file_path().ok());
            path.map(Some).ok_or_else(|| {
                let shown = display_location(location);
                Error::call(format!("{shown}: not a local path; write file:///absolute/path"))
            })
        }
        Some(_) => Ok(None),
    }
}

/// `path` from the root and without `..`, though its end may not exist yet.
pub(crate) fn object_path(path: &Path) -> Result<object_store::path::Path> {
    let absolute = std::path::absolute(path).map_err(|error| Error::io(path.display(), &error))?;
    let mut resolved = PathBuf::new();
    for component in absolute.components() {
        if component == Component::ParentDir {
            resolved = resolved.canonicalize().unwrap_or(resolved);
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    object_store::path::Path::from_absolute_path(resolved)
        .map_err(|cause| Error::call(format!("{}: {cause}; use a plainer path", path.display())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_url_or_an_unexpanded_tilde_is_not_taken_for_a_folder() {
        for path in ["s3:/bucket/t", "S3//bucket/t", "s3:bucket/t", "s3:/id:hunter2@bucket/t"] {
            let message = check_path(path).unwrap_err().to_string();
            assert!(message.ends_with("did you mean s3://bucket/t?"), "{message}");
            assert!(!message.contains("hunter2"), "{message}");
        }
        assert!(check_path("~/t").unwrap_err().to_string().contains("home folder"));
        for path in ["s3/t", "./s3:/t", "/s3://t", "tables//t", "2026-01-31T12:00/t", "~t", "t"] {
            assert_eq!(check_path(path), Ok(()), "{path}");
        }
    }

    #[test]
    fn a_shown_location_keeps_its_place_and_loses_its_secrets() {
        for (location, shown) in [
            ("tables/a@b?c=d", "tables/a@b?c=d"),
            ("s3://bucket/a@b/part-?.csv", "s3://bucket/a@b/part-?.csv"),
            ("s3://id:se/cret@bucket/t", "s3://bucket/t"),
            ("az://container/t?sig=secret", "az://container/t"),
            ("https://user:secret@host:8443/t?token", "https://host:8443/t"),
            ("http://host:80/a@b", "http://host:80/a@b"),
        ] {
            assert_eq!(display_location(location), shown);
        }
    }
}
