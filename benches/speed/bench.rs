//! Who is measured, and how they take turns.

use std::env;
use std::str::FromStr;

use picket_drill::{Node, Program};

use crate::Result;
use crate::table::{Line, Sample};
use crate::vendor::Vendor::{self, Picket, Redis70, Redis80, Valkey81};

const PEERS: [Vendor; 3] = [Redis70, Redis80, Valkey81];

/// Every server gets these, so that nothing happens in a round but what it asks for.
const COMMON_CONFIG: &str = "\
save ''
auto-aof-rewrite-percentage 0
repl-diskless-sync-delay 0
maxclients 11000
tcp-backlog 4096";

/// A server program under test.
#[derive(Clone)]
pub(crate) struct Contender {
    /// What it says that it is, such as `Redis 8.0.2`.
    pub(crate) name: String,
    program: Program,
}

impl Contender {
    fn new(program: Program) -> Result<Self> {
        let mut contender = Self { name: String::new(), program };
        contender.name = contender.start("")?.info()?.software();
        Ok(contender)
    }

    /// Starts it, on the cores that this thread may use.
    pub(crate) fn start(&self, config: &str) -> Result<Node> {
        Ok(Node::server(&self.program).config(COMMON_CONFIG).config(config).start()?)
    }
}

#[derive(Clone)]
pub(crate) struct Bench {
    /// Picket, and then its peers.
    pub(crate) contenders: Vec<Contender>,
    pub(crate) rounds: usize,
    pub(crate) scale: f64,
}

impl Bench {
    pub(crate) fn from_environment() -> Result<Self> {
        let picket = env::var_os("PICKET_BENCH_SERVER").map(std::path::absolute).transpose()?;
        let picket = picket.map_or_else(|| Picket.server(), Program::new);
        let programs = std::iter::once(picket).chain(peers()?.into_iter().map(Vendor::server));
        Ok(Self {
            contenders: programs.map(Contender::new).collect::<Result<_>>()?,
            rounds: setting("PICKET_BENCH_ROUNDS", 3)?,
            scale: setting("PICKET_BENCH_SCALE", 1.0)?,
        })
    }

    pub(crate) fn scaled(&self, count: usize) -> usize {
        ((count as f64 * self.scale) as usize).max(1)
    }

    pub(crate) fn without_peers(&self) -> Self {
        Self { contenders: self.contenders[..1].to_vec(), ..self.clone() }
    }

    /// Prepares each contender, and then has them take turns, so that a slow spell hits them alike.
    pub(crate) fn in_rounds<State>(
        &self,
        prepare: impl Fn(&Contender) -> Result<State>,
        round: impl Fn(&Contender, &mut State) -> Result<Vec<Sample>>,
    ) -> Result<Vec<Line>> {
        let mut states = self.contenders.iter().map(prepare).collect::<Result<Vec<_>>>()?;
        let mut lines = Vec::new();
        for _ in 0..self.rounds {
            for (column, (contender, state)) in self.contenders.iter().zip(&mut states).enumerate()
            {
                let samples = round(contender, state);
                let samples = samples.map_err(|error| format!("{}: {error}", contender.name))?;
                lines.resize_with(samples.len(), || Line::new(self.contenders.len()));
                lines.iter_mut().zip(samples).for_each(|(line, sample)| line.add(column, sample));
            }
        }
        Ok(lines)
    }

    /// One round, with one server alive at a time: for what hardly varies, or is too large to repeat.
    pub(crate) fn once(
        &self,
        run: impl Fn(&Contender) -> Result<Vec<Sample>>,
    ) -> Result<Vec<Line>> {
        Self { rounds: 1, ..self.clone() }.in_rounds(|_| Ok(()), |contender, ()| run(contender))
    }
}

fn peers() -> Result<Vec<Vendor>> {
    let named = |name: &str| {
        let peer = PEERS.into_iter().find(|peer| peer.folder() == Some(name));
        peer.ok_or_else(|| format!("PICKET_BENCH_PEERS: {name} is not a peer").into())
    };
    match env::var("PICKET_BENCH_PEERS").as_deref() {
        Ok("none") => Ok(Vec::new()),
        Ok(names) => names.split(',').map(named).collect(),
        Err(_) => Ok(PEERS.into_iter().filter(|peer| peer.is_installed()).collect()),
    }
}

fn setting<T: FromStr + PartialOrd + Default>(name: &str, default: T) -> Result<T> {
    let Ok(text) = env::var(name) else { return Ok(default) };
    let value = text.parse().ok().filter(|value| *value > T::default());
    value.ok_or_else(|| format!("{name}: {text} is not a positive number").into())
}
