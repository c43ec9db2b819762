//! Stands in for a platform's API, with one route of GridOS and one of B3OS, and no authentication.

use anyhow::Result;
use axum::routing::post;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::net::TcpListener;

/// Starts it, and gives its URL.
pub async fn start() -> Result<String> {
    let routes =
        Router::new().route("/eval", post(eval)).route("/v1/workflows/{id}/run", post(run));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(url)
}

/// Of all formulas it knows only sums of numbers.
async fn eval(Json(request): Json<Value>) -> Json<Value> {
    let results = request["formulas"].as_array().into_iter().flatten().map(|item| {
        let terms = item["formula"].as_str().unwrap_or_default().trim_start_matches('=').split('+');
        let sum: Option<f64> = terms.map(|term| term.parse::<f64>().ok()).sum();
        let error = sum.is_none().then_some("#PARSE_ERROR!");
        json!({ "cell": item["cell"], "result": sum, "error": error })
    });
    Json(json!({ "sheet": "Sheet1", "results": results.collect::<Value>() }))
}

async fn run() -> Json<Value> {
    let id = format!("run_{}", uuid::Uuid::new_v4().simple());
    Json(json!({ "code": 200, "message": "success", "data": { "runId": id } }))
}
