use rpcd::{Call, Error, Kind, Method, Overflow, SubscribeOptions, Value};

use crate::support::{CountOnDrop, Counter, refused, scenario, until};

async fn double((): (), call: Call) -> rpcd::Result<u32> {
    let mut count = 0;
    while let Some(n) = call.recv::<u32>().await? {
        call.send(n * 2).await?;
        count += 1;
    }
    Ok(count)
}

#[test]
fn items_arrive_in_order_in_both_directions() {
    scenario(async |daemon| {
        let client = daemon
            .serve([Method::new("double", double).kind(Kind::BidiStream)])
            .await;
        for (window, count) in [(256, 5000), (1, 50)] {
            let mut stream = client
                .stream::<u32>("t/double", ())
                .window(window)
                .await
                .unwrap();
            let sender = stream.sender();
            let sending = tokio::spawn(async move {
                for n in 0..count {
                    sender.send(n).await.unwrap();
                }
                sender.end();
                sender.send(0).await
            });
            for n in 0..count {
                assert_eq!(stream.next().await, Some(Ok(n * 2)));
            }
            assert_eq!(stream.next().await, None);
            assert_eq!(stream.finish().await, Ok(count));
            assert_eq!(sending.await.unwrap(), Err(Error::StreamClosed));
        }
    });
}

#[test]
fn an_unread_stream_stalls_only_itself_and_dropping_cancels_it() {
    scenario(async |daemon| {
        let (made, ended) = (Counter::default(), Counter::default());
        let counters = (made.clone(), ended.clone());
        let endless = Method::new("endless", move |(): (), call| {
            let (made, ending) = (counters.0.clone(), CountOnDrop(counters.1.clone()));
            async move {
                let _ending = ending;
                while call.send(made.get()).await.is_ok() {
                    made.add();
                }
                Ok(())
            }
        });
        let client = daemon.serve([endless.kind(Kind::ServerStream)]).await;
        let mut stream = client
            .stream::<usize>("t/endless", ())
            .window(8)
            .await
            .unwrap();
        until(|| made.get() >= 8).await;
        for _ in 0..200 {
            client.call::<String>("system/ping", ()).await.unwrap();
        }
        assert!(made.get() < 2100, "at most a full window on each hop");
        assert_eq!(stream.next().await, Some(Ok(0)));
        drop(stream);
        until(|| ended.get() == 1).await;
        let misused = refused("INVALID_REQUEST", client.call::<()>("t/endless", ()).await);
        assert!(misused.message.contains("use stream"));
    });
}

#[test]
fn a_failure_follows_the_items_before_it() {
    scenario(async |daemon| {
        let halfway = || Error::failure("HALFWAY", "gave up");
        let broken = Method::new("broken", move |(): (), call| async move {
            call.send(()).await?;
            Err::<(), _>(halfway())
        });
        let client = daemon.serve([broken.kind(Kind::BidiStream)]).await;
        let mut stream = client.stream::<()>("t/broken", ()).await.unwrap();
        while stream.send(1).await.is_ok() {}
        assert_eq!(stream.send(1).await, Err(halfway()));
        assert_eq!(stream.next().await, Some(Ok(())));
        assert_eq!(stream.next().await, Some(Err(halfway())));
        assert_eq!(stream.next().await, None);
    });
}

#[test]
fn a_subscriber_gets_its_topics_in_order() {
    scenario(async |daemon| {
        daemon.start();
        let mut events = daemon.client().subscribe::<u32>("build.*").await.unwrap();
        let client = daemon.client();
        client.publish("other", 0).await.unwrap();
        client.publish("build.done", "no number").await.unwrap();
        assert!(matches!(events.next().await, Some(Err(Error::Json(_)))));
        for n in 0..20 {
            let id = client.publish("build.done", n).await.unwrap();
            let e = events.next().await.unwrap().unwrap();
            assert_eq!(
                (e.id, e.topic.as_str(), e.payload, e.dropped, e.gap),
                (id, "build.done", n, 0, false)
            );
        }
        assert!(client.subscribe::<Value>("a..b").await.is_err());
    });
}

#[test]
fn dropping_frees_the_subscription_in_the_daemon() {
    scenario(async |daemon| {
        daemon.start();
        let client = daemon.client();
        // More than a connection may hold.
        for _ in 0..300 {
            client.subscribe::<Value>("x").await.unwrap();
        }
    });
}

#[test]
fn a_slow_subscriber_is_told_what_it_lost() {
    scenario(async |daemon| {
        daemon.start();
        let client = daemon.client();
        let subscribe = async |queue, overflow| {
            client
                .subscribe_with::<u64>("n", SubscribeOptions { queue, overflow })
                .await
                .unwrap()
        };
        let latest = subscribe(4, Overflow::DropOldest).await;
        let earliest = subscribe(4, Overflow::DropNewest).await;
        let mut strict = subscribe(50, Overflow::Disconnect).await;
        for n in 0..100 {
            client.publish("n", n).await.unwrap();
        }
        for (mut events, kept) in [(latest, 99), (earliest, 0)] {
            let (mut seen, mut accounted) = (Vec::new(), 0);
            while accounted < 100 {
                let event = events.next().await.unwrap().unwrap();
                seen.push(event.payload);
                accounted += 1 + event.dropped;
            }
            assert_eq!(accounted, 100);
            assert!(seen.len() < 100 && seen.contains(&kept));
        }
        for n in 0..50 {
            assert_eq!(strict.next().await.unwrap().unwrap().payload, n);
        }
        refused("BUSY", strict.next().await.unwrap());
    });
}
