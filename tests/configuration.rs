//! How files, variables and flags are read, and what is said when they are wrong.

use serde_json::{Value, json};

use crate::support::*;

async fn table(site: &Site, flags: &[&str]) -> Value {
    let mut rows: Value =
        serde_json::from_str(&site.output(&[&["routes", "--json"], flags].concat()).await).unwrap();
    rows.as_array_mut().unwrap().iter_mut().for_each(|row| row["file"] = Value::Null);
    rows
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[tokio::test]
async fn every_form_of_a_file_reads_as_the_clean_one() {
    let clean = "routes:\n  - name: é\n    type: reverse_proxy\n    path: /a\n    translates_to: http://a\n    methods: [GET]\n  \
                 - type: reverse_proxy\n    path: /b\n    translates_to: http://b\n";
    let expected = table(Site::new().routes(clean), &[]).await;
    assert_eq!(expected[0]["name"], "é");
    let (a, b) = (
        "name: é, type: reverse_proxy, path: /a, translates_to: 'http://a', methods: GET",
        "Type: ReverseProxy, PATH: /b/, translates-to: 'http://b'",
    );
    let json = r#"{"$schema": "x", /* both */ "Routes": [{"Name": "é", "Type": "reverse-proxy", "Path": "/a", "TranslatesTo": "http://a",
        "Methods": ["GET",], "IsRegex": false}, {"type": "reverse_proxy", "path": "/b", "translatesTo": "http://b", "name": null}, // done
        ]}"#;
    let toml = "[[routes]]\nname = 'é'\ntype = 'reverse_proxy'\npath = '/a'\ntranslates_to = 'http://a'\nmethods = 'GET'\n\
                [[routes]]\ntype = 'reverse_proxy'\npath = '/b'\ntranslates_to = 'http://b'";
    for (name, bytes) in [
        ("bom.yaml", format!("\u{feff}{clean}").into_bytes()),
        ("le.yaml", utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes)),
        ("be.json", utf16(&format!("\u{feff}{json}"), u16::to_be_bytes)),
        ("unmarked.toml", utf16(toml, u16::to_le_bytes)),
        ("crlf.YAML", clean.replace('\n', "\r\n").into_bytes()),
        ("list.yml", format!("[{{{a}}}, {{{b}}}]").into_bytes()),
        ("documents.yaml", format!("---\n{{{a}}}\n---\n# nothing\n---\nroutes: {{{b}}}\n").into_bytes()),
        ("anchors.yaml", format!("x-a: &a {{{a}}}\nroutes: [{{<<: *a}}, {{{b}}}]").into_bytes()),
        ("comments.json", json.into()),
        ("plain.toml", toml.into()),
    ] {
        assert_eq!(
            table(Site::new().write(&format!("routes.d/{name}"), bytes), &[]).await,
            expected,
            "{name}"
        );
    }
}

#[tokio::test]
async fn editors_leftovers_are_ignored() {
    let site = Site::new();
    for name in [".a.yaml.swp", "a.yaml~", "README.md", ".hidden.yaml", "old.yaml/a.yaml"] {
        site.write(&format!("routes.d/{name}"), "not: [a route");
    }
    site.link("routes.d/.#a.yaml", "user@host.1234").write("routes.d/empty.yaml", "# nothing yet");
    assert_eq!(site.output(&["check"]).await, "ok: 0 routes in 1 file");
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file() {
    let site = Site::new();
    site.write("conf/main.toml", "[gateway]\nlisten = '127.0.0.2:0'\nnode_id = 'file'\nenvironment = 'file'\nadmin.listen = '127.0.0.1:0'");
    site.write("conf/routes.d/a.yaml", "{type: static_file, path: /, translates_to: page.txt}")
        .write("conf/page.txt", "beside");
    let asp_net = site
        .with_variable("ASPNETCORE_URLS", "http://127.0.0.3:0")
        .with_variable("FRONTDOOR_VERSION", "ignored");
    let ours = asp_net
        .with_variable("FRONTDOOR_GATEWAY__LISTEN", "127.0.0.4:0")
        .with_variable("FRONTDOOR_Gateway__NodeId", "variable");
    for (site, flags, address, node_id) in [
        (&site, &[][..], "127.0.0.2", "file"),
        (&asp_net, &[], "127.0.0.3", "file"),
        (&ours, &[], "127.0.0.4", "variable"),
        (&ours, &["--listen=127.0.0.5:0", "--gateway.node-id", "flag"], "127.0.0.5", "flag"),
    ] {
        let gateway = site.start_with(&[&["run", "--config=conf/main.toml"], flags].concat()).await;
        let status = gateway.admin("GET", "/status").await.json();
        assert_eq!(gateway.address.ip().to_string(), address);
        assert_eq!([&status["node_id"], &status["environment"]], [node_id, "file"]);
        assert_eq!(gateway.get("/").await.text(), "beside");
    }
}

#[tokio::test]
async fn a_variable_can_set_a_list_or_one_item_of_it() {
    let site = Site::new();
    site.main_file("gateway: {routes: [{type: reverse_proxy, path: /a, translates_to: 'http://a'}]}");
    let site = site.with_variable("FRONTDOOR_GATEWAY__ROUTES__0__METHODS", "[GET, PUT]").with_variable(
        "FRONTDOOR_GATEWAY__ROUTES__1",
        "{type: reverse_proxy, path: /b, translates_to: 'http://b'}",
    );
    let rows = table(&site, &["--gateway.routes.1.path=/c"]).await;
    assert_eq!(
        json!([rows[0]["path"], rows[0]["methods"], rows[1]["path"]]),
        json!(["/a", ["GET", "PUT"], "/c"])
    );
    assert!(
        site.complaint(&["check", "--gateway.routes.5.path=/x"]).await.contains("the next free index is 2")
    );
}

#[tokio::test]
async fn text_is_kept_exactly() {
    let backend = Backend::echo().await;
    for text in ["007", "true", "1.10", "${NOT_AGAIN}"] {
        let site =
            Site::new().with_variable("TEXT", text).with_variable("FRONTDOOR_GATEWAY__ADMIN__TOKEN", text);
        let headers =
            "headers: {X-A: '${TEXT}', X-B: 1.10, X-C: 007, X-D: '${UNSET:-default}', X-E: '$${TEXT}'}";
        let gateway = site.routes(&proxy_route("/", &backend, headers)).start().await;
        let seen = gateway.get("/").await.echoed();
        assert_eq!(
            ["a", "b", "c", "d", "e"].map(|name| &seen["headers"][format!("x-{name}")]),
            [text, "1.10", "007", "default", "${TEXT}"]
        );
        assert_eq!(gateway.admin("GET", "/status").bearer(text).await.status, 200);
    }
}

#[tokio::test]
async fn an_error_in_a_route_names_file_line_and_key() {
    for (key, expected) in [
        ("timeuot: 5s", "timeuot: unknown key; did you mean timeout?"),
        ("timeout: 5", "timeout: expected a duration with its unit"),
        ("spa_fallback: true", "spa_fallback: it has no effect on a reverse_proxy route"),
        ("auth:", "auth: the value is missing"),
        ("requiring_claims:", "requiring_claims: the value is missing"),
        ("requiring_claims: [{type: role, value: }]", "requiring_claims[0].value: the value is missing"),
        (
            "requiring_claims: [{type: Scope, value: a b}]",
            "requiring_claims[0].value: it names several scopes",
        ),
        ("rate_limit: {max_requests: 0}", "rate_limit[0].max_requests: it must be at least 1"),
        ("cors: {origins: app.test}", "cors.origins[0]: expected an origin"),
        ("host: []", "host: the list is empty"),
        ("host: 'a.*.com'", "host[0]: \"a.*.com\" is not a host"),
        ("methods: GET, POST", "methods[0]: \"GET, POST\" is not a method"),
        ("name: ${UNSET}", "name: the variable UNSET is not set"),
        ("headers: {X-Key: \"s3cret\\n\"}", "headers.X-Key: the value has a line break"),
        ("headers: {Host: a.test, host: b.test}", "headers.Host: it is set twice"),
        ("requiring_claims: [{value: x}]", "requiring_claims[0]: type is missing"),
        ("connection_pool: {max_size: 0}", "connection_pool.max_size: it must be at least 1"),
        ("connection_pool: {tls: {ca_file: no.pem}}", "connection_pool.tls: cannot read no.pem"),
    ] {
        let site = Site::new();
        site.routes(&format!("- type: reverse_proxy\n  path: /\n  translates_to: http://a\n  {key}\n"));
        let complaint = site.complaint(&["check"]).await;
        assert!(
            complaint.starts_with(&format!("error: routes.d/routes.yaml:4: routes[0].{expected}")),
            "{complaint}"
        );
        assert!(!complaint.contains("s3cret"));
    }
}

#[tokio::test]
async fn an_error_elsewhere_names_its_source_and_no_secret() {
    for (name, text, expected) in [
        (
            "router.yaml",
            "router:\n  routes:\n    shop:\n      requiring_claims:",
            "shop.requiring_claims: the value is missing",
        ),
        ("router.yaml", "gateway: {admin: {token: ''}}", "gateway.admin.token: it is empty"),
        (
            "routes.d/a.yaml",
            "{type: microservice, path: /, preserve_host: true}",
            "preserve_host: it has no effect",
        ),
        ("router.yaml", "gateway:\n  listen: [a", "router.yaml:3: not valid YAML"),
        ("router.json", "{\n\"gateway\": s3cret}", "router.json:2: not valid JSON"),
        ("router.toml", "[gateway.admin]\ntoken = s3cret", "router.toml:2: not valid TOML"),
        (
            "routes.d/a.yaml",
            "{type: static_files, path: '/u/:id', translates_to: a}",
            "no wildcards or parameters",
        ),
        (
            "routes.d/a.yaml",
            "{type: static_files, path: /a%40b, translates_to: a}",
            "write punctuation unescaped",
        ),
        ("router.yaml", "director: []", "router.yaml:1: director: unknown key; did you mean directors?"),
        (
            "router.yaml",
            "gateway: {auth: {issuers: {issuer: a, audiences: b, secret: s3cret}}}",
            "issuers[0].secret: a secret needs at least 32",
        ),
        (
            "router.yaml",
            "gateway: {auth: {issuers: {issuer: a, secret: s3cret}}}",
            "issuers[0]: audiences is missing",
        ),
        (
            "routes.d/a.yaml",
            "{type: reverse_proxy, path: /api/*, translates_to: 'http://a'}",
            "routes[0].path: a path is a prefix",
        ),
        (
            "routes.d/a.yaml",
            "{type: reverse_proxy, path: /, translates_to: 'http://u:s3cret@a'}",
            "cannot hold a password",
        ),
    ] {
        let complaint = Site::new().write(name, text).complaint(&["check"]).await;
        assert!(complaint.contains(expected) && !complaint.contains("s3cret"), "{complaint}");
    }
    let variable = Site::new().with_variable("FRONTDOOR_GATEWAY__SHUTDOWN_GRACE", "5");
    assert!(
        variable
            .complaint(&["check"])
            .await
            .starts_with("error: FRONTDOOR_GATEWAY__SHUTDOWN_GRACE: gateway.shutdown_grace:")
    );
    assert!(
        Site::new()
            .complaint(&["check", "--gateway.acces_log=no"])
            .await
            .contains("did you mean access_log?")
    );
    assert!(Site::new().complaint(&["check", "--config=no.yaml"]).await.contains("no.yaml: cannot read it"));
}
