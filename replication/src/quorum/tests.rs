use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::*;
use crate::{History, Offset, Position, ReplicationId};

struct Trio {
    members: [Member; 3],
    random: Xoshiro256PlusPlus,
}

impl Trio {
    /// Three voters, led by the first, that all hold the membership record at offset 10.
    fn new() -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut members = [(); 3].map(|()| Member::new(Identity::new(NodeId::random(&mut random))));
        let followers = [1, 2].map(|index| follower(&members[index]));
        assert_eq!(members[0].found(&followers[..1], 3, &mut random), None);
        let membership = members[0].found(&followers, 3, &mut random).unwrap();
        members.iter_mut().for_each(|member| member.apply(membership.clone(), Offset(10)));
        Self { members, random }
    }

    fn vote(&mut self, leader: usize, voter: usize, offset: u64) -> Option<u64> {
        self.members[leader].count_vote(self.members[voter].identity().node, Offset(offset));
        self.members[leader].confirmed().map(|offset| offset.0)
    }

    fn fence(&mut self, epoch: u64, offsets: [(usize, u64); 2]) -> Vec<Answer> {
        offsets
            .map(|(index, offset)| self.members[index].fence(Epoch(epoch), Offset(offset)).unwrap())
            .to_vec()
    }

    fn restart(&mut self, index: usize) {
        self.members[index] =
            Member::new(self.members[index].identity().to_string().parse().unwrap());
        self.members[index].loaded(None, false, false);
    }

    fn offer(&self, master: usize, offset: u64) -> Offer {
        let (master, offset) = (&self.members[master], Offset(offset));
        let offer = Offer {
            quorum_role: master.quorum_role(offset),
            reports_seats: true,
            ..plain_offer(master.identity().group, History::new(id(b'a')), offset)
        };
        assert_eq!(offer.to_string().parse(), Ok(offer));
        offer
    }

    fn follow(&mut self, replica: usize, master: usize, offset: u64) -> Result<(), Objection> {
        let offer = self.offer(master, offset);
        self.members[replica].consider(
            Some(&offer),
            Holdings::default(),
            Consent::Sentinel,
            &mut self.random,
        )
    }
}

fn id(letter: u8) -> ReplicationId {
    ReplicationId::parse(&[letter; 40]).unwrap()
}

fn follower(member: &Member) -> Follower {
    Follower {
        node: member.identity().node,
        promise: member.identity().promise,
        link: 0,
        wants_seat: true,
    }
}

fn plain_offer(group: Option<GroupId>, history: History, offset: Offset) -> Offer {
    let (reports_seats, has_sentinel, has_diverged) = Default::default();
    Offer {
        group,
        quorum_role: QuorumRole::Plain,
        history,
        offset,
        reports_seats,
        has_sentinel,
        has_diverged,
    }
}

#[test]
fn a_majority_confirms_but_only_from_the_marker_on() {
    let mut trio = Trio::new();
    assert_eq!(
        [trio.vote(0, 0, 50), trio.vote(0, 1, 9), trio.vote(0, 1, 20), trio.vote(0, 2, 60)],
        [None, None, Some(20), Some(50)]
    );
}

#[test]
fn only_the_best_of_a_majority_is_promoted_and_the_old_master_is_then_refused() {
    let mut trio = Trio::new();
    let answers = trio.fence(1, [(1, 20), (2, 30)]);
    assert_eq!(answers[0].to_string().parse().as_ref(), Ok(&answers[0]));
    assert_eq!(trio.members[1].fence(Epoch(1), Offset(20)), Err(Epoch(1)));
    assert_eq!(trio.members[1].promote(Epoch(1), &answers, false), Err(NotPromoted::Unproven));
    assert_eq!(trio.members[2].promote(Epoch(1), &answers[1..], false), Err(NotPromoted::Unproven));
    let promotion = trio.members[2].promote(Epoch(1), &answers, false).unwrap();
    assert!(!promotion.may_have_lost_writes);
    assert_eq!(promotion.membership.to_string().parse().as_ref(), Ok(&promotion.membership));
    trio.members[2].apply(promotion.membership, Offset(40));
    assert_eq!(
        [trio.follow(1, 0, 99), trio.follow(1, 2, 40)],
        [Err(Objection::StaleEpoch), Ok(())]
    );
}

#[test]
fn a_restarted_voter_counts_again_only_when_it_has_caught_up() {
    let mut trio = Trio::new();
    trio.restart(1);
    trio.follow(1, 0, 70).unwrap();
    trio.members[1].note_held(Offset(69));
    let mut early = Trio { members: trio.members.clone(), random: trio.random.clone() };
    let mut answers = early.fence(1, [(1, 0), (2, 30)]);
    assert_eq!(judge(&answers[1], &answers), Verdict::Unproven);
    early.restart(0);
    answers.push(early.members[0].fence(Epoch(1), Offset(0)).unwrap());
    assert_eq!(judge(&answers[1], &answers), Verdict::BestOfAll);
    trio.members[1].note_held(Offset(70));
    assert!(!trio.members[1].is_recovering());
}

#[test]
fn a_candidate_that_restarts_after_its_fence_is_not_promoted() {
    let mut trio = Trio::new();
    let answers = trio.fence(1, [(1, 20), (2, 30)]);
    trio.restart(2);
    assert_eq!(
        trio.members[2].promote(Epoch(1), &answers, true),
        Err(NotPromoted::NotFenced(Epoch(1)))
    );
}

#[test]
fn a_voter_resigns_when_its_master_leaves_quorum_durability() {
    let mut trio = Trio::new();
    let voter = &mut trio.members[1];
    let membership = voter.membership().cloned().unwrap();
    let (name, without_voters) =
        (voter.identity().node, Membership { voter_set: None, ..membership });
    assert_eq!(voter.adopt(Some(membership), &mut trio.random), Adoption::Held);
    assert_eq!(voter.identity().node, name);
    assert_eq!(voter.adopt(Some(without_voters.clone()), &mut trio.random), Adoption::Resigned);
    assert!(voter.identity().node != name && !voter.has_voters());
    assert_eq!(voter.identity().group, Some(without_voters.group));
    assert_eq!(voter.adopt(Some(without_voters), &mut trio.random), Adoption::Held);
}

#[test]
fn only_memberships_from_before_the_present_voters_are_outdated() {
    let mut trio = Trio::new();
    let (offer, present) = (trio.offer(0, 70), trio.members[0].membership().cloned().unwrap());
    let without_voters = Membership { voter_set: None, ..present };
    let mut earlier = present.clone();
    earlier.voter_set.as_mut().unwrap().generation = GenerationId::random(&mut trio.random);
    assert_eq!(
        [&present, &without_voters, &earlier]
            .map(|membership| offer.outdates(membership, Offset(69))),
        [false, true, true]
    );
    assert!(!offer.outdates(&without_voters, Offset(70)));
    assert!(
        !Offer { quorum_role: QuorumRole::Plain, ..offer }.outdates(&without_voters, Offset(69))
    );
}

/// A master, its first two voters and a spare, as servers 0 to 3. Each announcement takes ten bytes.
struct Seats {
    trio: Trio,
    nodes: [NodeId; 4],
    offset: u64,
    now_ms: u64,
}

impl Seats {
    fn new() -> Self {
        let mut trio = Trio::new();
        let [a, b, c] = [0, 1, 2].map(|index| trio.members[index].identity().node);
        let nodes = [a, b, c, NodeId::random(&mut trio.random)];
        let mut seats = Self { trio, nodes, offset: 10, now_ms: 0 };
        assert_eq!(seats.run(200, "123", "123", ""), [""; 0]);
        seats
    }

    /// Runs reviews for `span_ms`, while the servers that are named are linked, acknowledge, and want
    /// no seat. Returns each new list of voters.
    fn run(&mut self, span_ms: u64, linked: &str, alive: &str, unwilling: &str) -> Vec<String> {
        let (master, nodes, mut lists) = (&mut self.trio.members[0], self.nodes, Vec::new());
        let number = |name: char| name.to_digit(10).unwrap() as usize;
        let follower = |name| Follower {
            node: nodes[number(name)],
            promise: Epoch(0),
            link: 0,
            wants_seat: !unwilling.contains(name),
        };
        let followers: Vec<_> = linked.chars().map(follower).collect();
        for _ in 0..span_ms / 100 {
            for name in alive.chars().chain(['0']) {
                master.count_vote(nodes[number(name)], Offset(self.offset));
            }
            self.now_ms += 100;
            let (offset, now_ms) = (Offset(self.offset), self.now_ms);
            let next = master.review(Attendance { followers: &followers, size: 3, offset, now_ms });
            self.offset += 10 * u64::from(next.is_some());
            if let Some(Announcement::Membership(membership)) = next {
                let voters = membership.voter_set.iter().flat_map(|voter_set| &voter_set.voters);
                let place =
                    |voter| nodes.iter().position(|node| node == voter).unwrap().to_string();
                lists.push(voters.map(place).collect());
                master.apply(membership, Offset(self.offset));
            }
        }
        lists
    }
}

#[test]
fn a_lost_voter_is_removed_before_a_spare_is_added() {
    let mut seats = Seats::new();
    assert_eq!(seats.run(900, "13", "13", ""), [""; 0]);
    assert_eq!(seats.run(1_000, "13", "13", ""), ["01", "013"]);
}

#[test]
fn a_voter_that_wants_no_seat_keeps_it_until_a_spare_has_one() {
    let mut seats = Seats::new();
    assert_eq!(seats.run(2_000, "12", "12", "2"), [""; 0]);
    assert_eq!(seats.run(1_000, "123", "123", "2"), ["0123", "013"]);
}

#[test]
fn voters_do_not_change_in_favour_of_a_server_that_is_linked_but_silent() {
    for alive in ["1", "3"] {
        assert_eq!(Seats::new().run(5_000, "13", alive, ""), [""; 0]);
    }
}

#[test]
fn a_spare_has_joined_once_every_voter_has_shown_life_since_it_connected() {
    let mut trio = Trio::new();
    let (offer, membership) = (trio.offer(0, 50), trio.members[0].membership().cloned());
    let mut spare = Member::new(Identity::new(NodeId::random(&mut trio.random)));
    spare.consider(Some(&offer), Holdings::default(), Consent::None, &mut trio.random).unwrap();
    assert_eq!(spare.adopt(membership, &mut trio.random), Adoption::Held);
    let joined = [(Some(60), 49), (None, 70), (Some(50), 70), (Some(51), 70), (None, 80)].map(
        |(held_by_all, offset)| {
            let report = SeatReport { held_by_all: held_by_all.map(Offset) };
            spare.note_seats(report.to_string().parse().unwrap(), Offset(offset), &offer);
            spare.has_joined()
        },
    );
    assert_eq!(joined, [false, false, false, true, true]);
}

#[test]
fn a_state_file_reads_back_with_and_without_its_optional_lines() {
    let id = "ab".repeat(20);
    let required =
        format!("version 1\nnode {id}\ngroup -\npromise 3\nvoters -\nsupervised true\nlog lossy\n");
    let optional = format!("ended {id}\ndiverged true\nlayout 7 ::1:6379 db-2.example:6380\n");
    for text in [required.clone(), format!("{required}{optional}")] {
        assert_eq!(text.parse::<Identity>().unwrap().to_string(), text);
    }
    assert_eq!(format!("{required}diverged perhaps").parse::<Identity>(), Err("diverged"));
    let too_long = format!("1{}", " host:1".repeat(GroupLayout::MAX_SERVERS + 1));
    for layout in ["1", "1 host", "1 a,b:1", "1 a\nb:1", &too_long] {
        assert_eq!(layout.parse::<GroupLayout>(), Err(()));
    }
}

#[test]
fn a_supervised_replica_keeps_its_data_from_a_master_that_lost_it() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let [group, other] = [(); 2].map(|()| Some(GroupId::random(&mut random)));
    let identity =
        Identity { group, is_supervised: true, ..Identity::new(NodeId::random(&mut random)) };
    let own =
        Holdings { position: Some(Position { id: id(b'a'), offset: Offset(100) }), has_keys: true };
    let mut consider = |group, forked_at, consent| {
        let history = History {
            id: id(b'b'),
            previous: Some(Position { id: id(b'a'), offset: Offset(forked_at) }),
        };
        let offer = plain_offer(group, history, Offset(500));
        Member::new(identity.clone()).consider(Some(&offer), own, consent, &mut random).err()
    };
    assert_eq!(consider(group, 100, Consent::None), None);
    assert_eq!(
        [consider(group, 99, Consent::None), consider(None, 100, Consent::None)],
        [Some(Objection::Rewound); 2]
    );
    assert_eq!(
        [consider(group, 99, Consent::Sentinel), consider(other, 100, Consent::Sentinel)],
        [None, Some(Objection::OtherGroup)]
    );
    assert_eq!(consider(other, 0, Consent::Operator), None);
}
