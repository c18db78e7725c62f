//! Calls the test daemon with acton-reactive's own client: `wire-acton SOCKET`.

use std::{env, error::Error};

use acton_reactive::ipc::{IpcClient, IpcClientConfig, IpcEnvelope, protocol::Format};
use serde_json::{Value, json};

type Outcome = Result<(), Box<dyn Error>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let socket = env::args().nth(1).ok_or("usage: wire-acton SOCKET")?;
    for format in [Format::Json, Format::MessagePack] {
        let config = IpcClientConfig {
            format,
            ..Default::default()
        };
        let client = IpcClient::connect_with_config(&socket, config).await?;
        requests(&client).await?;
        streams(&client).await?;
        pushes(&client).await?;
        discovery(&client).await?;
        client.disconnect().await?;
    }
    Ok(())
}

async fn requests(client: &IpcClient) -> Outcome {
    let ask = |target, name, payload: Value| {
        client.request(IpcEnvelope::new_request(target, name, payload))
    };
    let reply = ask("demo", "div", json!({"a": 1_i64 << 62, "b": 2})).await?;
    assert!(reply.success);
    assert_eq!(reply.payload, Some(json!(1_i64 << 61)));

    for (target, name, payload, code) in [
        ("demo", "div", json!({"a": 1, "b": 0}), "DIVISION_BY_ZERO"),
        ("demo", "div", json!({"a": "1"}), "SERIALIZATION_ERROR"),
        ("demo", "nothing", Value::Null, "UNKNOWN_MESSAGE_TYPE"),
        ("nobody", "div", Value::Null, "ACTOR_NOT_FOUND"),
    ] {
        let reply = ask(target, name, payload).await?;
        assert!(!reply.success && reply.error.is_some());
        assert_eq!(reply.error_code.as_deref(), Some(code));
    }

    let slow = IpcEnvelope::new_request_with_timeout("demo", "wait", Value::Null, 20);
    let reply = client.request(slow).await?;
    assert_eq!(reply.error_code.as_deref(), Some("TIMEOUT"));

    let text = format!("{:?}", client.format());
    let note = IpcEnvelope::new("demo", "note", json!({"text": text}));
    client.send(note).await?;
    let notes = ask("demo", "notes", Value::Null).await?.payload;
    assert!(notes.is_some_and(|notes| notes.to_string().contains(&text)));
    Ok(())
}

async fn streams(client: &IpcClient) -> Outcome {
    for fail in [false, true] {
        let params = json!({"to": 500, "fail": fail});
        let request = IpcEnvelope::new_stream_request("demo", "count", params);
        let mut frames = client.request_stream(request).await?;
        for sequence in 0..500 {
            let frame = frames.recv().await.ok_or("the stream ended early")?;
            assert_eq!((frame.sequence, frame.is_final), (sequence, false));
            assert_eq!(frame.payload, Some(json!(sequence + 1)));
        }
        let last = frames.recv().await.ok_or("no final frame")?;
        assert_eq!((last.sequence, last.is_final), (500, true));
        assert_eq!(last.error_code.as_deref(), fail.then_some("BROKEN"));
    }
    Ok(())
}

async fn pushes(client: &IpcClient) -> Outcome {
    let mut pushes = client.take_push_receiver().ok_or("no receiver")?;
    let types = client.subscribe(vec!["PriceUpdate".into()]).await?;
    assert_eq!(types.subscribed_types, ["PriceUpdate"]);
    let patterns = client.subscribe_patterns(vec!["build.*".into()]).await?;
    assert_eq!(patterns.subscribed_patterns, ["build.*"]);

    for topic in ["PriceUpdate", "build.done"] {
        let event = json!({"topic": topic, "payload": {"n": 1.5}});
        let publish = IpcEnvelope::new("events", "publish", event);
        client.send(publish).await?;
        let push = pushes.recv().await.ok_or("no push")?;
        assert_eq!(push.message_type, topic);
        assert_eq!(push.payload, json!({"n": 1.5}));
    }
    let left = client.unsubscribe(vec![]).await?;
    assert!(left.success && left.subscribed_types.is_empty());
    Ok(())
}

async fn discovery(client: &IpcClient) -> Outcome {
    let found = client.discover().await?;
    let version = found.protocol_version.ok_or("no version")?;
    assert!(version.current == 2 && version.capabilities.streaming());
    let actors = found.actors.ok_or("no actors")?;
    assert!(actors.iter().any(|actor| actor.name == "demo"));
    let types = found.message_types.ok_or("no message types")?;
    assert!(types.contains(&"div".into()));
    Ok(())
}
