//! The Rust peer of the four-language scenario. See `scenario_test.go`.

use rpcd::{Call, Client, Error, Kind, Method, Namespace, Result, Value, json};
use serde::Deserialize;

#[derive(Deserialize)]
struct Terms {
    a: i64,
    b: i64,
}

#[derive(Deserialize)]
struct Text {
    text: String,
}

#[derive(Deserialize)]
struct Survey {
    target: String,
    text: String,
    items: i64,
}

async fn echo(Text { text }: Text, _: Call) -> Result<String> {
    if text.is_empty() {
        return Err(Error::failure("EMPTY", "nothing to echo"));
    }
    Ok(text)
}

async fn double((): (), call: Call) -> Result<()> {
    while let Some(term) = call.recv::<i64>().await? {
        call.send(term * 2).await?;
    }
    Ok(())
}

async fn survey(
    client: Client,
    Survey {
        target,
        text,
        items,
    }: Survey,
) -> Result<Value> {
    let call = |name, params| client.call::<Value>(&format!("{target}/{name}"), params);
    let sum = call("add", json!({"a": 40, "b": 2})).await?;
    let echoed = call("echo", json!({"text": text})).await? == text;
    let errors = (
        call("echo", json!({"text": ""})).await,
        call("add", json!({"a": "x", "b": 2})).await,
    );
    let (Err(Error::Failure(failure)), Err(Error::Protocol(refusal))) = errors else {
        return Err(Error::failure("", "wrong kinds of error"));
    };

    let mut stream = client
        .stream::<i64>(&format!("{target}/double"), ())
        .await?;
    let sender = stream.sender();
    tokio::spawn(async move {
        for n in 0..items {
            sender.send(n).await?;
        }
        sender.end();
        Ok::<_, Error>(())
    });
    let mut doubled = Vec::new();
    while let Some(n) = stream.next().await {
        doubled.push(n?);
    }
    Ok(json!({
        "sum": sum, "echoed": echoed, "doubled": doubled,
        "code": failure.code, "message": failure.message, "reason": refusal.reason,
    }))
}

#[tokio::main]
async fn main() -> Result<()> {
    let client = Client::new()?;
    let mut events = client.subscribe::<Value>("roll.call").await?;
    let add = Method::new("add", |p: Terms, _| async move { Ok(p.a + p.b) });
    let caller = client.clone();
    let namespace = Namespace::new("rust")
        .method(add.description("Add two numbers.").tool())
        .method(Method::new("echo", echo))
        .method(Method::new("double", double).kind(Kind::BidiStream))
        .method(Method::new("survey", move |p, _| survey(caller.clone(), p)));
    client.provide(namespace).await?;
    while let Some(event) = events.next().await {
        client
            .publish("roll.answer", json!({"name": "rust", "gap": event?.gap}))
            .await?;
    }
    Ok(())
}
