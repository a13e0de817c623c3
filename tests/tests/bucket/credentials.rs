//! Where credentials come from, and that none is ever shown. Every agent and metadata service
//! here is the test's own server on loopback.

use std::fs;

use keyship_store::{Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::s3::{ACCESS_KEY, Fault, S3Server, SECRET_KEY};
use serde_json::json;

use crate::fixture::*;

/// The table on `server`, with `settings` but without the server's keys. The server also stands
/// in for the instance metadata service, so that no mistake can reach a real one.
fn open(server: &S3Server, settings: &[(&str, &str)]) -> keyship::Result<Store> {
    let mut all = server.env();
    all.retain(|(name, _)| !name.contains("ACCESS_KEY"));
    for name in ["AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_METADATA_ENDPOINT"] {
        all.push((name.into(), server.endpoint()));
    }
    all.extend(settings.iter().map(|&(name, value)| (name.into(), value.into())));
    Store::open_with(&server.url("t"), &all)
}

/// The server takes a write only with a good signature.
#[track_caller]
fn assert_can_write(store: keyship::Result<Store>) {
    build(&store.unwrap(), &["a"]).unwrap();
}

fn keys_as_json(expiration: &str) -> String {
    json!({
        "Version": 1, "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY,
        "Token": "agents-session-token", "Expiration": expiration,
    })
    .to_string()
}

#[test]
fn a_profile_gives_its_keys_unless_variables_do() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    let keys = format!("aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}");
    let wrong = "aws_access_key_id = a\naws_secret_access_key = b";
    home.write(".aws/credentials", format!("[default]\n{keys}\n[other]\n{wrong}"));
    let home_dir = home.path("");
    let in_home = ("HOME", home_dir.to_str().unwrap());
    assert_can_write(open(&server, &[in_home]));
    refused(begin(&open(&server, &[in_home, ("AWS_PROFILE", "other")]).unwrap()), &["403"]);
    refused(open(&server, &[in_home, ("AWS_PROFILE", "typo")]), &["no profile \"typo\""]);
    let variables = [("AWS_ACCESS_KEY_ID", ACCESS_KEY), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY)];
    assert_can_write(open(
        &server,
        &[in_home, ("AWS_PROFILE", "other"), variables[0], variables[1]],
    ));
}

#[cfg(unix)]
#[test]
fn a_profiles_credential_process_is_run_once_and_its_output_is_never_shown() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    let (keys, runs) =
        (home.write("keys", keys_as_json("2999-01-01T00:00:00Z")), home.path("runs"));
    let line = format!("echo >> {}; cat {}", runs.display(), keys.display());
    let config = home.write("config", format!("[profile night]\ncredential_process = {line}"));
    let settings = [("AWS_CONFIG_FILE", config.to_str().unwrap()), ("AWS_PROFILE", "night")];
    assert_can_write(open(&server, &settings));
    assert_eq!(fs::read_to_string(runs).unwrap(), "\n");

    fs::write(keys, format!("{SECRET_KEY:?}")).unwrap();
    let error = block_on(open(&server, &settings).unwrap().latest()).unwrap_err().to_string();
    assert!(error.contains("credential_process") && !error.contains(SECRET_KEY), "{error}");
}

#[test]
fn a_containers_agent_is_asked_with_its_token_and_again_when_the_keys_run_out() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    let (token_file, agent) = (home.write("token", "pod-token\n"), server.endpoint() + "/agent");
    let settings = [
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.as_str()),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", token_file.to_str().unwrap()),
    ];
    for (expiration, asked_once) in
        [("2999-01-01T00:00:00Z", true), ("2001-01-01T00:00:00Z", false)]
    {
        server.on_request(move |request| {
            let is_ours =
                request.path == "agent" && request.headers["authorization"] == "pod-token";
            is_ours.then(|| Fault::Answer(200, keys_as_json(expiration)))
        });
        assert_can_write(open(&server, &settings));
        let asked = server.take_requests().iter().filter(|r| r.path == "agent").count();
        assert_eq!(asked == 1, asked_once);
    }
}

/// Makes `server` answer as STS does, at the path `sts`.
fn act_as_sts(server: &S3Server) -> String {
    let answer = format!(
        "<Credentials><AccessKeyId>{ACCESS_KEY}</AccessKeyId><SessionToken>t</SessionToken>\
         <SecretAccessKey>{SECRET_KEY}</SecretAccessKey>\
         <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials>"
    );
    server.on_request(move |r| (r.path == "sts").then(|| Fault::Answer(200, answer.clone())));
    server.endpoint() + "/sts"
}

#[test]
fn a_web_identity_is_traded_for_a_role_and_its_token_is_never_shown() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    let (sts, token_file) = (act_as_sts(&server), home.write("token", "a.web+token\n"));
    let settings = [
        ("AWS_ENDPOINT_URL_STS", sts.as_str()),
        ("AWS_WEB_IDENTITY_TOKEN_FILE", token_file.to_str().unwrap()),
        ("AWS_ROLE_ARN", "arn:role"),
    ];
    assert_can_write(open(&server, &settings));
    assert_eq!(
        server.take_requests()[0].form,
        "Action=AssumeRoleWithWebIdentity&Version=2011-06-15&RoleArn=arn%3Arole\
         &RoleSessionName=keyship&WebIdentityToken=a.web%2Btoken"
    );
    let refusal = "<Code>AccessDenied</Code><Message>Not a.web+token</Message>";
    server.on_request(|_| Some(Fault::Answer(403, refusal.into())));
    refused(begin(&open(&server, &settings).unwrap()), &["arn:role", "AccessDenied: Not ***"]);
}

#[test]
fn a_profiles_role_is_assumed_with_the_keys_of_its_source_profile() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    let config = home.write(
        "config",
        "[profile night]\nrole_arn = arn:role\nsource_profile = me\nexternal_id = ours\n\
         [profile me]\naws_access_key_id = MINE\naws_secret_access_key = mine\n\
         [profile a]\nrole_arn = a\nsource_profile = b\n\
         [profile b]\nrole_arn = b\nsource_profile = a\n",
    );
    let sts = act_as_sts(&server);
    let open = |profile| {
        let config = ("AWS_CONFIG_FILE", config.to_str().unwrap());
        open(&server, &[("AWS_ENDPOINT_URL_STS", &sts), config, ("AWS_PROFILE", profile)])
    };
    assert_can_write(open("night"));
    let request = server.take_requests().remove(0);
    let signature = request.headers["authorization"].to_str().unwrap();
    assert!(signature.contains("Credential=MINE/") && signature.contains("/us-east-1/sts/"));
    assert!(request.form.starts_with("Action=AssumeRole&") && request.form.ends_with("Id=ours"));
    refused(open("a"), &["no usable source"]);
}

#[test]
fn a_gs_url_is_read_with_a_bearer_token() {
    let server = S3Server::start();
    build(&server.store("t"), &["a"]).unwrap();
    // Google's XML API reads as S3's does, but for the signature.
    server.on_request(|request| {
        let has_token = request.headers["authorization"] == "Bearer a-token";
        Some(if has_token { Fault::IgnoreHeader("authorization") } else { Fault::Status(401) })
    });
    let settings =
        [("GOOGLE_BASE_URL", server.endpoint()), ("GOOGLE_BEARER_TOKEN", "a-token".into())];
    let store = Store::open_with("gs://bucket/t", &settings.map(|(n, v)| (n.into(), v))).unwrap();
    assert_eq!(read(&store, None).unwrap(), ["a"]);
}

#[test]
fn the_instance_metadata_service_is_asked_only_after_an_opt_in() {
    let server = S3Server::start();
    server.on_request(|request| {
        let answer = match request.path.strip_prefix("latest/")? {
            "meta-data/iam/security-credentials/role" => keys_as_json("2999-01-01T00:00:00Z"),
            _ => "role".into(),
        };
        Some(Fault::Answer(200, answer))
    });
    let opt_in = ("KEYSHIP_INSTANCE_METADATA", "true");
    for settings in [
        &[][..],
        &[("KEYSHIP_INSTANCE_METADATA", "false")],
        &[("AWS_ACCESS_KEY_ID", ""), ("AWS_ROLE_ARN", "half of a web identity")],
        &[opt_in, ("AWS_EC2_METADATA_DISABLED", "true")],
    ] {
        refused(open(&server, settings), &["no credentials", "AWS_ACCESS_KEY_ID", "AWS_PROFILE"]);
    }
    assert!(server.take_requests().is_empty());
    assert_can_write(open(&server, &[opt_in]));
}

#[test]
fn a_refusal_that_echoes_the_request_shows_no_secret() {
    let server = S3Server::start();
    let token = "a-session-token";
    let echo = format!(
        "<Error><Code>InvalidArgument</Code><Message>Bad {token}.</Message>\
         <CanonicalRequest>{token} {SECRET_KEY}</CanonicalRequest></Error>"
    );
    server.on_request(move |_| Some(Fault::Answer(400, echo.clone())));
    let keys = [("AWS_ACCESS_KEY_ID", ACCESS_KEY), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY)];
    let store = open(&server, &[keys[0], keys[1], ("AWS_SESSION_TOKEN", token)]).unwrap();
    let shown = format!("{store} {store:?} {:?}", begin(&store).err().unwrap());
    assert!(shown.contains("InvalidArgument: Bad ***"), "{shown}");
    assert!(
        ![token, SECRET_KEY, ACCESS_KEY].iter().any(|secret| shown.contains(secret)),
        "{shown}"
    );
}

#[test]
fn a_web_urls_password_and_query_are_sent_but_not_shown() {
    let server = S3Server::start();
    server.on_request(|_| Some(Fault::Status(401)));
    let url = server.web_url("t?sig=hunter2").replace("://", "://me:hunter%32@");
    let store = Store::open_with(&url, &[]).unwrap();
    let shown = format!("{store} {store:?} {:?}", read(&store, None).unwrap_err());
    assert!(shown.contains("401") && !shown.contains("hunter"), "{shown}");
    let request = server.take_requests().remove(0);
    assert_eq!((request.path.as_str(), request.query.as_str()), ("t/latest", "sig=hunter2"));
    assert_eq!(request.headers["authorization"], "Basic bWU6aHVudGVyMg==");
}
