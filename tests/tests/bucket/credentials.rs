//! Where credentials come from, and that none is ever shown. Every agent and metadata service
//! here is the test's own server on loopback.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use keyship_store::{Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::s3::{ACCESS_KEY, Fault, Request, S3Server, SECRET_KEY};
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

fn sts_answer() -> Fault {
    let answer = format!(
        "<Credentials><AccessKeyId>{ACCESS_KEY}</AccessKeyId><SessionToken>t</SessionToken>\
         <SecretAccessKey>{SECRET_KEY}</SecretAccessKey>\
         <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials>"
    );
    Fault::Answer(200, answer)
}

/// Makes `server` answer as STS does, at the path `sts`.
fn act_as_sts(server: &S3Server) -> String {
    server.on_request(|request| (request.path == "sts").then(sts_answer));
    server.endpoint() + "/sts"
}

/// What the instance metadata service answers, if `request` is for it.
fn metadata_answer(request: &Request, expiration: &str) -> Option<Fault> {
    let answer = match request.path.strip_prefix("latest/")? {
        "meta-data/iam/security-credentials/role" => keys_as_json(expiration),
        _ => "role".into(),
    };
    Some(Fault::Answer(200, answer))
}

fn signature(request: &Request) -> &str {
    request.headers.get("authorization").map_or("", |header| header.to_str().unwrap())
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
    server.on_request(|request| metadata_answer(request, "2999-01-01T00:00:00Z"));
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

#[test]
fn a_failed_renewal_ends_a_job_only_once_its_credentials_have_run_out() {
    let server = S3Server::start();
    let agent = server.endpoint() + "/agent";
    let from_agent = [("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.as_str())];
    let is_renewal = |r: &Request| r.path == "agent" || r.path.starts_with("latest/");
    let issue_for = |life: Duration| {
        let end = chrono::DateTime::<chrono::Utc>::from(SystemTime::now() + life).to_rfc3339();
        server.on_request(move |request| match request.path.as_str() {
            "agent" => Some(Fault::Answer(200, keys_as_json(&end))),
            _ => metadata_answer(request, &end),
        });
    };
    let break_the_issuer = || {
        server.on_request(move |request| is_renewal(request).then_some(Fault::Status(400)));
        server.take_requests();
    };
    for settings in [from_agent, [("KEYSHIP_INSTANCE_METADATA", "true")]] {
        // A busy machine can miss the second half of a short life, so longer ones are tried.
        let outlives_a_renewal = |seconds| {
            issue_for(Duration::from_secs(seconds));
            let store = open(&server, &settings).unwrap();
            block_on(store.latest()).unwrap();
            break_the_issuer();
            let mut polls = (0..100 * seconds).map(|_| {
                std::thread::sleep(Duration::from_millis(20));
                (block_on(store.latest()), server.take_requests())
            });
            let first_renewal = polls.find(|(_, requests)| requests.iter().any(is_renewal));
            first_renewal.unwrap().0.is_ok()
        };
        assert!([2, 8, 32].into_iter().any(outlives_a_renewal), "{settings:?}");
    }
    issue_for(Duration::ZERO);
    let store = open(&server, &from_agent).unwrap();
    block_on(store.latest()).unwrap();
    break_the_issuer();
    refused(block_on(store.latest()), &["credential agent", "400"]);
}

#[test]
fn a_400_that_aws_calls_passing_is_retried_and_no_other() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    let (sts, token_file) = (server.endpoint() + "/sts", home.write("token", "a.web+token"));
    let settings = [
        ("AWS_ENDPOINT_URL_STS", sts.as_str()),
        ("AWS_WEB_IDENTITY_TOKEN_FILE", token_file.to_str().unwrap()),
        ("AWS_ROLE_ARN", "arn:role"),
    ];
    for (path, code, is_retried) in [
        ("sts", "IDPCommunicationError", true),
        ("sts", "InvalidIdentityToken", false),
        ("data.bin", "RequestTimeout", true),
        ("data.bin", "InvalidArgument", false),
    ] {
        let tries = AtomicUsize::new(0);
        // The words of the message must play no part.
        let body = format!("<Code>{code}</Code><Message>RequestTimeout Throttling</Message>");
        server.on_request(move |request| match request.path.ends_with(path) {
            true if tries.fetch_add(1, SeqCst) == 0 => Some(Fault::Answer(400, body.clone())),
            _ => (request.path == "sts").then(sts_answer),
        });
        let built = build(&open(&server, &settings).unwrap(), &[code]);
        assert_eq!(built.is_ok(), is_retried, "{code}");
    }
}

#[test]
fn a_refusal_is_told_by_its_status_and_code_and_not_by_its_words() {
    let server = S3Server::start();
    for (status, code, way_out) in [
        (404, "NoSuchBucket", "; check the bucket's name, or create it"),
        (403, "RequestTimeTooSkewed", "; set this machine's clock"),
        (400, "ExpiredToken", "; renew the credentials"),
        (403, "AccessDenied", "; check the credentials and what their policy allows"),
        (500, "InternalError", "; try again later"),
        (405, "MethodNotAllowed", "416 Range Not Satisfiable"),
    ] {
        let words = "NoSuchBucket Token region 403 Forbidden 416 Range Not Satisfiable";
        let body = format!("<Code>{code}</Code><Message>{words}</Message>");
        server.on_request(move |_| Some(Fault::Answer(status, body.clone())));
        let error = block_on(server.store("t").read_range("file", 1..2)).unwrap_err().to_string();
        assert!(error.contains(code) && error.ends_with(way_out), "{error}");
    }
}

#[test]
fn a_bucket_in_another_region_is_followed_there_after_one_refusal() {
    for (status, unsigned_body) in [(301, "false"), (400, "true")] {
        let server = S3Server::start();
        let is_misplaced = |request: &Request| !signature(request).contains("/eu-west-2/s3/");
        server.on_request(move |r| {
            is_misplaced(r).then_some(Fault::WrongRegion(status, "eu-west-2"))
        });
        let keys = [("AWS_ACCESS_KEY_ID", ACCESS_KEY), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY)];
        let store = open(&server, &[keys[0], keys[1], ("AWS_UNSIGNED_PAYLOAD", unsigned_body)]);
        assert_can_write(store.clone());
        assert_eq!(read(&store.unwrap(), None).unwrap(), ["a"]);
        assert_eq!(server.take_requests().iter().filter(|r| is_misplaced(r)).count(), 1);

        server.on_request(|_| Some(Fault::WrongRegion(301, "eu-west-2")));
        refused(begin(&server.store("t")), &["set AWS_REGION to eu-west-2"]);
    }
}

#[test]
fn a_profiles_services_section_gives_each_service_its_endpoint() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    let (s3, sts) = (server.endpoint(), act_as_sts(&server));
    let config = format!(
        "[default] ; ours\nservices = local # see below\nendpoint_url = {s3}/wrong\n\
         region = eu-west-2 # London\nrole_arn = arn:role\nsource_profile = default\n\
         aws_access_key_id = MINE ; old\naws_secret_access_key = mine\n\
         [services local]\ns3 =\n  endpoint_url = {s3} # here\nsts =\n  endpoint_url = {sts}\n"
    );
    let config = home.write("config", config).display().to_string();
    assert_can_write(Store::open_with(&server.url("t"), &[("AWS_CONFIG_FILE".into(), config)]));
    let first = server.take_requests().remove(0);
    assert!(signature(&first).contains("=MINE/") && signature(&first).contains("/eu-west-2/sts/"));
}

#[test]
fn a_role_is_assumed_with_the_keys_of_each_credential_source() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    server.on_request(|request| match request.path.as_str() {
        "sts" => Some(sts_answer()),
        "agent" => Some(Fault::Answer(200, keys_as_json("2999-01-01T00:00:00Z"))),
        _ => metadata_answer(request, "2999-01-01T00:00:00Z"),
    });
    let (sts, agent) = (server.endpoint() + "/sts", server.endpoint() + "/agent");
    for (source, first_path, key) in [
        ("Environment", "sts", "MINE"),
        ("EcsContainer", "agent", ACCESS_KEY),
        ("Ec2InstanceMetadata", "latest/api/token", ACCESS_KEY),
    ] {
        let config = format!("[profile p]\nrole_arn = arn:role\ncredential_source = {source}");
        let config = home.write("config", config);
        let mut settings = vec![
            ("AWS_CONFIG_FILE", config.to_str().unwrap()),
            ("AWS_PROFILE", "p"),
            ("AWS_ENDPOINT_URL_STS", &sts),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &agent),
        ];
        if source == "Environment" {
            settings.extend([("AWS_ACCESS_KEY_ID", key), ("AWS_SECRET_ACCESS_KEY", "mine")]);
        }
        assert_can_write(open(&server, &settings));
        let requests = server.take_requests();
        assert_eq!(requests[0].path, first_path);
        let assumed = requests.iter().find(|request| request.path == "sts").unwrap();
        assert!(signature(assumed).contains(&format!("Credential={key}/")), "{source}");
    }
}

#[cfg(unix)]
#[test]
fn an_external_account_trades_another_platforms_token_for_googles() {
    let (server, home) = (S3Server::start(), Sandbox::new());
    build(&server.store("t"), &["a"]).unwrap();
    let at = |path: &str| format!("{}/{path}", server.endpoint());
    let open = |source: &serde_json::Value, impersonation: Option<String>| {
        let account = json!({
            "type": "external_account", "audience": "pool", "subject_token_type": "jwt",
            "token_url": at("exchange"), "service_account_impersonation_url": impersonation,
            "credential_source": source,
        });
        let file = home.write("account.json", account.to_string()).display().to_string();
        let settings = [
            ("GOOGLE_BASE_URL", server.endpoint()),
            ("GOOGLE_APPLICATION_CREDENTIALS", file),
            ("GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES", "1".into()),
        ];
        Store::open_with("gs://bucket/t", &settings.map(|(name, value)| (name.into(), value)))
    };
    let in_file = json!({"file": home.write("token", "foreign-token\n")});
    let from_url = json!({
        "url": at("platform"), "headers": {"Metadata": "True"},
        "format": {"type": "json", "subject_token_field_name": "value"},
    });
    let printed = home.write("printed", r#"{"success": true, "id_token": "foreign-token"}"#);
    let from_program = json!({"executable": {"command": format!("cat {}", printed.display())}});
    for (source, impersonates) in [(&in_file, false), (&from_url, true), (&from_program, false)] {
        let wanted = if impersonates { "Bearer impersonated" } else { "Bearer federated" };
        server.on_request(move |request| {
            let answer = match (request.path.as_str(), signature(request)) {
                ("platform", _) if request.headers["metadata"] == "True" => {
                    json!({"value": "foreign-token"})
                }
                ("exchange", _) if request.form.ends_with("=jwt&subject_token=foreign-token") => {
                    json!({"access_token": "federated", "expires_in": 3600})
                }
                ("impersonate", "Bearer federated") => {
                    json!({"accessToken": "impersonated", "expireTime": "2999-01-01T00:00:00Z"})
                }
                (_, bearer) if bearer == wanted => {
                    return Some(Fault::IgnoreHeader("authorization"));
                }
                _ => return Some(Fault::Status(401)),
            };
            Some(Fault::Answer(200, answer.to_string()))
        });
        let store = open(source, impersonates.then(|| at("impersonate"))).unwrap();
        assert_eq!(read(&store, None).unwrap(), ["a"]);
        assert_eq!(server.take_requests().iter().filter(|r| r.path == "exchange").count(), 1);
    }
    let refusal = json!({"error": "invalid_grant", "error_description": "Bad foreign-token"});
    server.on_request(move |_| Some(Fault::Answer(400, refusal.to_string())));
    let store = open(&in_file, None).unwrap();
    refused(read(&store, None), &["account.json", "invalid_grant: Bad ***"]);
    let from_aws = json!({"environment_id": "aws1", "url": at("platform")});
    refused(open(&from_aws, None), &["account.json", "not a file, a URL or an executable"]);
}

#[test]
fn every_write_to_the_log_meets_the_condition_of_the_policy_that_protects_it() {
    let policy = include_str!("../../../configs/iam/protect-log.json");
    let denied = &serde_json::from_str::<serde_json::Value>(policy).unwrap()["Statement"][0];
    assert_eq!(denied["Condition"], json!({"Null": {"s3:if-none-match": "true"}}));
    let server = S3Server::start();
    server.on_request(|request| {
        let writes_the_log = request.method == "PUT" && request.path.starts_with("t/log/");
        let is_denied = writes_the_log && !request.headers.contains_key("if-none-match");
        is_denied.then_some(Fault::Status(403))
    });
    let store = server.store("t");
    for data in ["a", "b"] {
        build(&store, &[data]).unwrap();
    }
    rollback(&store, None, false).unwrap();
    assert_eq!(read(&store, Some(3)).unwrap(), ["a"]);
}
