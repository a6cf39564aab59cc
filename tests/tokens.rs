//! Which tokens count, and where their keys come from.

use std::sync::Arc;

use axum::extract::Request;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::json;

use crate::support::*;

/// A protected `/`, and an open `/open`.
async fn trusting(site: &Site, auth: &str) -> (Gateway, Backend) {
    let backend = Backend::echo().await;
    site.main_file(&format!("gateway: {{auth: {{{auth}}}}}"));
    site.routes(&(proxy_route("/open", &backend, "") + &proxy_route("/", &backend, "auth: required")));
    (site.start().await, backend)
}

async fn status(gateway: &Gateway, token: &str) -> u16 {
    gateway.get("/").bearer(token).await.status
}

fn signed(key: &SigningKey, id: &str) -> String {
    key.sign(json!({"kid": id}), &claims(json!({})))
}

/// Serves whatever key set is put into it.
async fn provider(address: &str, keys: &[serde_json::Value]) -> (Backend, Arc<Mutex<String>>) {
    let (plan, published) = Backend::publishing(&key_set(keys));
    (plan.at(address).await, published)
}

fn fetching_from(url: impl std::fmt::Display, extra: &str) -> String {
    format!("issuers: {{issuer: test, audiences: api, jwks_url: '{url}', {extra}}}")
}

#[tokio::test]
async fn a_token_that_is_wrong_in_any_way_gets_401() {
    let (key, site) = (SigningKey::rsa(), Site::new());
    site.write("keys.json", key_set(&[key.jwk("k")]));
    let issuers = format!(
        "issuers: [{SECRET_ISSUER}, {{issuer: [rsa, alias], audiences: [api, other], jwks_file: keys.json}}]"
    );
    let (gateway, backend) = trusting(&site, &issuers).await;
    let from_rsa = claims(json!({"iss": "rsa"}));
    let unsigned = key.sign(json!({"alg": "none"}), &from_rsa);
    let public_key_as_secret = SigningKey::Secret(key.jwk("k")["n"].as_str().unwrap().into());
    for (fault, token) in [
        ("expired", hs256(json!({"exp": -31}))),
        ("no expiry", hs256(json!({"exp": null}))),
        ("expiry as text", hs256(json!({"exp": "99999999999"}))),
        ("not yet valid", hs256(json!({"nbf": 120}))),
        ("start as text", hs256(json!({"nbf": "0"}))),
        ("wrong issuer", hs256(json!({"iss": "test/"}))),
        ("no issuer", hs256(json!({"iss": null}))),
        ("wrong audience", hs256(json!({"aud": ["api2", "*"]}))),
        ("no audience", hs256(json!({"aud": null}))),
        ("unsigned", unsigned[..=unsigned.rfind('.').unwrap()].to_owned()),
        ("another key", SigningKey::rsa().sign(json!({"kid": "k"}), &from_rsa)),
        ("algorithm swapped", public_key_as_secret.sign(json!({"kid": "k"}), &from_rsa)),
        ("another issuer's key", hs256(json!({"iss": "rsa"}))),
        ("its own key", {
            let own = SigningKey::p256();
            own.sign(json!({"jwk": own.jwk("k")}), &from_rsa)
        }),
        ("unknown extension", key.sign(json!({"crit": ["x"], "x": 1}), &from_rsa)),
        ("bound to a key", hs256(json!({"cnf": {"jkt": "thumbprint"}}))),
    ] {
        assert_eq!(status(&gateway, &token).await, 401, "{fault}");
    }
    assert_eq!(backend.counts().requests, 0);
    gateway.logs(r#"wrong issuer: expected one of [\"test\", \"rsa\", \"alias\"], got \"test/\""#).await;

    for token in [
        hs256(json!({"exp": -5, "nbf": 5, "aud": ["x", "api"]})),
        key.sign(json!({}), &claims(json!({"iss": "alias", "aud": "other"}))),
    ] {
        assert_eq!(status(&gateway, &token).await, 200);
    }
}

#[tokio::test]
async fn keys_are_read_one_by_one() {
    let (plain, for_encryption, for_pss, secret) =
        (SigningKey::p256(), SigningKey::p256(), SigningKey::rsa(), SigningKey::Secret(SECRET.into()));
    let mut keys = [
        for_encryption.jwk("enc"),
        json!({"kty": "AKP", "kid": "new"}),
        json!(7),
        for_pss.jwk("pss"),
        secret.jwk("oct"),
        plain.jwk("plain"),
    ];
    keys[0]["use"] = "enc".into();
    keys[3]["alg"] = "PS256".into();
    let (provider, _) = provider("127.0.0.1:0", &keys).await;
    let (gateway, _backend) = trusting(&Site::new(), &fetching_from(&provider, "")).await;
    for (key, id, expected) in
        [(&plain, "plain", 200), (&for_encryption, "enc", 401), (&for_pss, "pss", 401), (&secret, "oct", 401)]
    {
        assert_eq!(status(&gateway, &signed(key, id)).await, expected, "{id}");
    }
}

#[tokio::test]
async fn keys_go_through_the_proxy_of_the_environment_unless_they_are_on_loopback() {
    let (key, proxy) = (SigningKey::p256(), provider("127.0.0.1:0", &[]).await);
    let (local, _) = provider("127.0.0.1:0", &[key.jwk("local")]).await;
    *proxy.1.lock() = key_set(&[key.jwk("far")]);
    for (url, id, proxied) in [(local.to_string(), "local", 0), ("http://keys.invalid".into(), "far", 1)] {
        let site = Site::new().with_variable("HTTP_PROXY", &proxy.0.to_string());
        let (gateway, _backend) = trusting(&site, &fetching_from(url, "")).await;
        assert_eq!((status(&gateway, &signed(&key, id)).await, proxy.0.counts().requests), (200, proxied));
    }
}

#[tokio::test]
async fn a_rotation_costs_one_fetch_and_unknown_keys_no_more() {
    let (old, new) = (SigningKey::p256(), SigningKey::p256());
    let (provider, published) = provider("127.0.0.1:0", &[old.jwk("old")]).await;
    let (gateway, _backend) = trusting(&Site::new(), &fetching_from(&provider, "")).await;
    let old_token = signed(&old, "old");
    assert_eq!(status(&gateway, &old_token).await, 200);

    *published.lock() = key_set(&[new.jwk("new")]);
    let replies =
        join_all((0..50).map(|_| gateway.get("/").bearer(&signed(&new, "new")).into_future())).await;
    assert!(replies.iter().all(|reply| reply.status == 200));
    assert_eq!(provider.counts().requests, 2);

    assert_eq!(status(&gateway, &old_token).await, 401, "the cache must not outlive the key");
    let replies =
        join_all((0..50).map(|n| gateway.get("/").bearer(&signed(&old, &format!("k{n}"))).into_future()))
            .await;
    assert!(replies.iter().all(|reply| reply.status == 401));
    assert!(provider.counts().requests <= 3);
}

#[tokio::test]
async fn a_provider_that_is_late_or_gone_blocks_only_what_it_must() {
    let (key, (_reserved, address)) = (SigningKey::p256(), unused_port());
    let (gateway, _backend) =
        trusting(&Site::new(), &fetching_from(format!("http://{address}"), "jwks_refresh: 100ms")).await;
    let early = gateway.get("/").bearer(&signed(&key, "k")).await;
    assert_eq!((early.status, early.header("retry-after")), (503, "2"));
    assert_eq!(
        (gateway.get("/open").bearer(&signed(&key, "k")).await.status, gateway.get("/").await.status),
        (200, 401)
    );

    let (provider, published) = provider(&address.to_string(), &[key.jwk("k")]).await;
    until("keys arrive", async || status(&gateway, &signed(&key, "k")).await == 200).await;
    *published.lock() = "<h1>Maintenance</h1>".into();
    gateway.logs("the key set is not JSON").await;
    drop(provider);
    gateway
        .site
        .main_file(&format!("gateway: {{auth: {{{}}}}}", fetching_from(format!("http://{address}"), "")));
    gateway.metric_reaches("frontdoor_config_reloads_total", 1.0).await;
    assert_eq!(status(&gateway, &signed(&key, "k")).await, 200);
}

#[tokio::test]
async fn a_remembered_token_ends_with_its_expiry_its_key_and_its_issuer() {
    let (key, site) = (SigningKey::p256(), Site::new());
    let (provider, published) = provider("127.0.0.1:0", &[key.jwk("k")]).await;
    site.write("keys.json", key_set(&[key.jwk("k")])).write("other.json", key_set(&[key.jwk("k")]));
    let issuers = format!(
        "clock_skew: 0s, issuers: [{SECRET_ISSUER}, {{issuer: file, audiences: '*', jwks_file: keys.json}}, \
         {{issuer: other, audiences: api, jwks_file: other.json}}, \
         {{issuer: url, audiences: api, jwks_url: '{provider}', jwks_refresh: 100ms}}]"
    );
    let (gateway, _backend) = trusting(&site, &issuers).await;
    let ends = async |token: String, end: &dyn Fn()| {
        assert_eq!(status(&gateway, &token).await, 200);
        end();
        until("the token is refused", async || status(&gateway, &token).await == 401).await;
    };
    let from = |issuer| key.sign(json!({}), &claims(json!({"iss": issuer})));
    ends(hs256(json!({"exp": 3})), &|| {}).await;
    ends(from("url"), &|| *published.lock() = key_set(&[])).await;
    // Neither a broken main file nor another issuer's broken keys may hold a withdrawal up.
    let withdraw = || _ = site.main_file("typo: 1").write("other.json", "{").write("keys.json", key_set(&[]));
    ends(from("file"), &withdraw).await;
    assert_eq!(status(&gateway, &from("other")).await, 200);
    ends(hs256(json!({})), &|| _ = site.main_file("{}")).await;
}

#[tokio::test]
async fn keys_are_discovered_from_a_document_for_the_same_issuer() {
    let key = SigningKey::p256();
    let keys = key_set(&[key.jwk("k")]);
    let provider = Backend::answering(move |request: Request| {
        let origin = format!("http://{}", request.headers()["host"].to_str().unwrap());
        let document = json!({"issuer": format!("{origin}/realm/"), "jwks_uri": format!("{origin}/keys")});
        let is_discovery = request.uri().path().ends_with("/.well-known/openid-configuration");
        std::future::ready(if is_discovery { document.to_string() } else { keys.clone() })
    })
    .await;
    let issuers = format!(
        "issuers: [{{issuer: '{provider}/realm/', audiences: api}}, {{issuer: '{provider}/other', audiences: api}}]"
    );
    let (gateway, _backend) = trusting(&Site::new(), &issuers).await;
    let from = |realm| key.sign(json!({}), &claims(json!({"iss": format!("{provider}{realm}")})));
    assert_eq!(
        (status(&gateway, &from("/realm/")).await, status(&gateway, &from("/other")).await),
        (200, 503)
    );
    gateway.logs("the discovery document is for another issuer").await;
}

#[tokio::test]
async fn keys_over_https_need_a_trusted_certificate() {
    let (key, authority, site) = (SigningKey::p256(), Authority::new(), Site::new());
    let keys = key_set(&[key.jwk("k")]);
    let provider =
        Backend::answering(move |_| std::future::ready(keys.clone())).tls(authority.server(&[], false)).await;
    for (extra, expected) in [("", 503), ("ca_file: ca.pem", 200)] {
        let (gateway, _backend) =
            trusting(site.write("ca.pem", authority.pem()), &fetching_from(&provider, extra)).await;
        assert_eq!(status(&gateway, &signed(&key, "k")).await, expected);
    }
}

#[tokio::test]
async fn the_development_issuer_is_this_installations_own_and_not_for_production() {
    let (site, other) = (Site::new(), Site::new());
    let (gateway, _backend) = trusting(&site, "dev_issuer: true").await;
    let command = [
        "token",
        "--sub=ada",
        "--tenant=acme",
        "--scope=b",
        "--scope=a",
        "--claim=client_id=007",
        "--ttl=1min",
    ];
    let seen = gateway.get("/").bearer(&site.output(&command).await).await.echoed();
    let seen =
        ["actor", "tenant", "scopes", "client"].map(|name| &seen["headers"][format!("x-stellaops-{name}")]);
    assert_eq!(seen, ["ada", "acme", "a b", "007"]);

    assert!(other.complaint(&command).await.contains("set gateway.auth.dev_issuer: true"));
    other.main_file("gateway: {auth: {dev_issuer: true}}");
    assert_eq!(status(&gateway, &other.output(&command).await).await, 401);
    for environment in ["--gateway.environment=prod", "--gateway.environment=Production"] {
        assert!(site.complaint(&["check", environment]).await.contains("refused in production"));
    }
}
