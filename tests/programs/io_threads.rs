//! Many threads on the sockets, and still one order of commands.

use std::thread;

use crate::replication::{converge, master, replica_of};
use crate::support::*;

const WRITERS: usize = 12;
const BATCHES: usize = 25;
const BATCH: usize = 16;

/// Draws tickets in pipelines, lists and publishes each in the same transaction, and returns them.
fn draw_tickets(node: &Node, writer: usize) -> Vec<i64> {
    let (mut client, mut tickets) = (node.client().unwrap(), Vec::new());
    // Connections pass their buffers on to each other, and must not pass on their protocol.
    let mut resp3 = node.client().unwrap();
    resp3.send_raw(b"CLIENT REPLY SKIP\r\nHELLO 3\r\n").unwrap();
    for batch in 0..BATCHES {
        let draw =
            ["MULTI", "INCR ticket", &format!("RPUSH order {writer}"), "PUBLISH t x", "EXEC"];
        let replies = client.pipeline(draw.repeat(BATCH)).unwrap();
        for reply in replies.chunks(draw.len()) {
            let results = reply[4].items();
            assert_eq!(results[0], results[1], "another command came between the two");
            tickets.push(results[0].as_int().unwrap());
        }
        let value = format!("{writer}:{batch},").repeat(1 << (batch % 17));
        client.ask(["SET", &format!("own:{writer}"), &value]);
        assert!(client.ask(format!("GET own:{writer}")) == value.as_str());
        resp3.exchange("GET missing\r\n", "_\r\n");
        client.exchange("GET missing\r\n", "$-1\r\n");
    }
    tickets
}

#[test]
fn clients_subscribers_the_log_and_a_replica_all_see_the_same_order() {
    let mut node = master("io-threads 4\nappendonly yes");
    let replica = replica_of(&node, "io-threads 3");
    let mut subscriber = node.client().unwrap();
    subscriber.ask("SUBSCRIBE t");

    let tickets = thread::scope(|scope| {
        let node = &node;
        let writers: [_; WRITERS] =
            std::array::from_fn(|writer| scope.spawn(move || draw_tickets(node, writer)));
        node.ask("BGREWRITEAOF");
        writers.map(|writer| writer.join().unwrap())
    });

    let order = node.ask("LRANGE order 0 -1").items().to_vec();
    for (writer, tickets) in tickets.iter().enumerate() {
        assert!(tickets.is_sorted());
        let writer = writer.to_string();
        assert!(tickets.iter().all(|&ticket| order[ticket as usize - 1] == writer.as_str()));
    }
    let total = WRITERS * BATCHES * BATCH;
    assert_eq!(node.ask("LLEN order"), total as i64);
    let messages = "*3\r\n$7\r\nmessage\r\n$1\r\nt\r\n$1\r\nx\r\n".repeat(total);
    subscriber.exchange("PING\r\n", messages + "*2\r\n$4\r\npong\r\n$0\r\n\r\n");
    assert!(node.info().unwrap().int("engine_busy_usec").unwrap() > 0);

    converge(&node, &[&replica]);
    node.terminate().unwrap();
    let digest = replica.ask("DEBUG DIGEST");
    node.start().unwrap();
    assert_eq!(node.ask("DEBUG DIGEST"), digest);
}
