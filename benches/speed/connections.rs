//! Ten thousand connections, all of them in use.

use picket_drill::Client;

use crate::bench::{Bench, Contender};
use crate::load::{VALUE, key, load_keys, timed};
use crate::system::{Core, cpu_seconds, on_core, resident};
use crate::table::{Goal, Sample};
use crate::{Result, Row};

const CONNECTIONS: usize = 10_000;
const SWEEPS: usize = 4;

pub(crate) const ROWS: &[Row] = &[("connections", |bench| {
    bench.in_rounds(|_| Ok(()), |contender, ()| round(bench, contender))
})];

/// `redis-benchmark` would count the cost of connecting, so this has clients of its own.
fn round(bench: &Bench, contender: &Contender) -> Result<Vec<Sample>> {
    let (count, server) =
        (bench.scaled(CONNECTIONS), on_core(Core::Server, || contender.start(""))?);
    load_keys(&server, count, VALUE)?;
    let alone = resident(&server)?;
    on_core(Core::Clients, || {
        let mut clients = (0..count).map(|_| Ok(server.client()?)).collect::<Result<Vec<_>>>()?;
        sweep(&mut clients)?;
        let before = cpu_seconds(&server)?;
        let wall = timed(|| (0..SWEEPS).try_for_each(|_| sweep(&mut clients)))?;
        let (requests, cpu) = ((SWEEPS * count) as f64, cpu_seconds(&server)? - before);

        let mut rate = Sample::new("GET on 10,000 connections", Goal::AtLeast(1.0), requests / cpu);
        rate.wall_rate = Some(requests / wall.as_secs_f64());
        let each = (resident(&server)? - alone) / count as f64;
        Ok(vec![rate, Sample::new("Resident bytes per connection", Goal::AtMost(1.0), each)])
    })
}

/// Sends a request on every connection, and then reads every reply.
fn sweep(clients: &mut [Client]) -> Result {
    for (number, client) in clients.iter_mut().enumerate() {
        client.send([b"GET".as_slice(), &key(number)])?;
    }
    clients.iter_mut().try_for_each(|client| match client.receive()? {
        reply if reply.as_bytes() == Some(VALUE) => Ok(()),
        reply => Err(format!("GET gave {reply}").into()),
    })
}
