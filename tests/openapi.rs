//! The merged OpenAPI document.

use frontdoor_sdk::{Call, Endpoint, Problem, Service, endpoint};
use serde_json::{Value, json};

use crate::support::{Backend, Gateway, lacks, saying, until};

const VALIDATOR: &str = "openapi-spec-validator";

#[derive(serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
struct Item {
    cents: u64,
    parts: Vec<Item>,
}

/// Replaces an item.
///
/// The old one is gone.
#[endpoint(PUT, "/items/{id:min(1)}", claims = ["items:write", "role" = "clerk"])]
async fn replace(_: Call, item: Item) -> Result<Item, Problem> {
    Ok(item)
}

/// In OpenAPI 3.0, with a clashing schema and a clashing id, and with mistakes.
const NOTES: &str = "
openapi: 3.0.3
info: {title: Notes, version: '1', description: 'Keeps <notes>: 1.0'}
paths:
  /api/notes/{id}.json:
    parameters: [{name: id, in: path, required: true, schema: {type: integer}}, {name: gone, in: path}]
    get:
      operationId: replace
      security: [{own: []}]
      parameters: [$ref: '#/components/parameters/Limit', $ref: '#/components/parameters/Missing']
      responses:
        200: {description: A note, content: {application/json: {schema: {$ref: '#/components/schemas/Item'}}}}
        500: {}
  /internal: {get: {responses: {200: {description: x, content: {a/b: {schema: {$ref: '#/components/schemas/Hidden'}}}}}}}
components:
  parameters: {Limit: {name: limit, in: query, schema: {type: integer, minimum: 0, exclusiveMinimum: true}}}
  schemas:
    Item: {type: object, properties: {text: {type: string, nullable: true}, far: {$ref: 'other.yaml#/A'}}}
    Hidden: {type: object}
";

#[tokio::test]
async fn services_are_merged_under_their_public_paths_into_one_valid_document() {
    let routes = "routes: [
      {type: static_files, path: /items/shadowed, translates_to: .},
      {type: microservice, path: /items, service: shop, requiring_claims: {type: scope, value: shop}},
      {type: microservice, path: '^/v1/notes(/api/.*)', is_regex: true, translates_to: 'http://notes$1', auth: optional},
      {type: microservice, path: /legacy, service: legacy, host: old.test}]";
    let sections = "open_api: {title: Shop}\nservices: {service_name: shop, endpoints: {method: GET, path: '/items/{x}', requiring_claims: {type: read}}}";
    let gateway = Gateway::for_services(routes, sections).await;
    let empty = gateway.get("/openapi.json").await;
    let shop = |version| Service::new("shop", version).endpoint(replace());
    let _old = gateway.serves("old", shop("0.9.0").endpoint(saying("GET", "/items/old", ""))).await;
    let endpoints = [
        saying("GET", "/items/{number:int?}", ""),
        saying("GET", "/items/shadowed", ""),
        saying("PURGE", "/items", ""),
    ];
    let _shop = gateway.serves("new", endpoints.into_iter().fold(shop("1.0.0"), Service::endpoint)).await;
    let _legacy = gateway
        .serves(
            "l",
            Service::new("legacy", "1.0.0").endpoint(Endpoint::raw("*", "/{**rest}", async |_, _| ())),
        )
        .await;
    let (site, backend) = (gateway.site.write("notes.yaml", NOTES), Backend::echo().await);
    let _notes = site.connect(&gateway.transport("tcp").await, &backend, &["--openapi=notes.yaml"]);
    until("all four are there", async || gateway.instances().await.len() == 4).await;

    let (reply, yaml) = (gateway.get("/openapi.json").await, gateway.get("/openapi.yaml").await);
    let document = reply.json();
    let keys = |value: &Value| Vec::from_iter(value.as_object().unwrap().keys().cloned());
    assert_eq!(
        keys(&document["paths"]),
        ["/items", "/items/{number}", "/legacy/{rest}", "/v1/notes/api/notes/{id}.json"]
    );
    assert_eq!(keys(&document["components"]["schemas"]), ["notes_Item", "shop_Item"]);
    assert_eq!(
        document["components"]["schemas"]["shop_Item"]["properties"]["parts"]["items"]["$ref"],
        "#/components/schemas/shop_Item"
    );
    let item = &document["paths"]["/items/{number}"];
    assert_eq!(
        [&item["put"]["summary"], &item["put"]["description"]],
        ["Replaces an item.", "The old one is gone."]
    );
    assert_eq!(item["put"]["parameters"][0]["schema"], json!({"type": "integer", "minimum": 1}));
    assert_eq!(item["put"]["security"], json!([{"bearer": ["items:write", "role=clerk", "shop"]}]));
    assert_eq!(item["get"]["security"], json!([{"bearer": ["read", "shop"]}]));
    let note = &document["paths"]["/v1/notes/api/notes/{id}.json"]["get"];
    assert_eq!((&note["operationId"], note.get("security")), (&json!("notes_replace"), None));
    assert_eq!(document["paths"]["/legacy/{rest}"]["post"]["servers"], json!([{"url": "//old.test"}]));
    assert_eq!(serde_saphyr::from_str::<Value>(&yaml.text()).unwrap(), document);

    assert_eq!(
        (&document["info"]["title"], reply.header("cache-control")),
        (&json!("Shop"), "public, max-age=60")
    );
    for (known, status) in [(&reply, 304), (&empty, 200), (&yaml, 200)] {
        assert_eq!(
            gateway.get("/openapi.json").header("if-none-match", known.header("etag")).await.status,
            status
        );
    }

    if !lacks("openapi-spec-validator, from PyPI", &[VALIDATOR, "--help"]) {
        let files = [("all.json", &reply), ("all.yaml", &yaml), ("empty.json", &empty)];
        let files = files.map(|(name, reply)| site.write(name, &reply.body).path(name));
        let verdict = std::process::Command::new(VALIDATOR).args(files).output().unwrap();
        assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stdout));
    }
}

#[tokio::test]
async fn a_route_that_declines_a_path_hides_no_endpoint() {
    let apps = "apps: [{name: a, command: [a]}, {name: b, command: [b]}]";
    let gateway = Gateway::for_services("routes: {type: app, path: /}", apps).await;
    let _shop = gateway.serves("one", Service::new("shop", "1.0.0").endpoint(replace())).await;
    assert!(gateway.get("/openapi.json").await.json()["paths"]["/items/{id}"]["put"].is_object());
}

#[tokio::test]
async fn the_document_can_be_kept_for_holders_of_a_token() {
    let gateway = Gateway::for_services("", "open_api: {auth: required, cache_ttl_seconds: 5}").await;
    assert_eq!(gateway.get("/openapi.yaml").await.status, 401);
    assert_eq!(gateway.get("/openapi.json").signed().await.header("cache-control"), "private, max-age=5");
    assert_eq!(
        [gateway.admin("GET", "/openapi.json").await.status, gateway.get("/health").await.status],
        [200, 200]
    );
}
