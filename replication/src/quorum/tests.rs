use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::*;
use crate::{History, Offset, Position, ReplicationId};

struct Trio {
    members: [Member; 3],
    random: Xoshiro256PlusPlus,
}

impl Trio {
    /// Three voters, led by the first, that all hold the roster at offset 10.
    fn new() -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut members = [(); 3].map(|()| Member::new(Identity::new(NodeId::random(&mut random))));
        let followers = [1, 2].map(|index| follower(&members[index]));
        assert_eq!(members[0].found(&followers[..1], 3, &mut random), None);
        let roster = members[0].found(&followers, 3, &mut random).unwrap();
        members.iter_mut().for_each(|member| member.apply(roster.clone(), Offset(10)));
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
            group: master.identity().group,
            standing: master.standing(offset),
            history: History::new(id(b'a')),
            offset,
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
    Follower { node: member.identity().node, promise: member.identity().promise }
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
    assert_eq!(promotion.roster.to_string().parse().as_ref(), Ok(&promotion.roster));
    trio.members[2].apply(promotion.roster, Offset(40));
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
    trio.members[1].vouch(Offset(69));
    let mut early = Trio { members: trio.members.clone(), random: trio.random.clone() };
    let mut answers = early.fence(1, [(1, 0), (2, 30)]);
    assert_eq!(judge(&answers[1], &answers), Verdict::Unproven);
    early.restart(0);
    answers.push(early.members[0].fence(Epoch(1), Offset(0)).unwrap());
    assert_eq!(judge(&answers[1], &answers), Verdict::BestOfAll);
    trio.members[1].vouch(Offset(70));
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
    let roster = voter.roster().cloned().unwrap();
    let (name, without_voters) = (voter.identity().node, Roster { electorate: None, ..roster });
    assert_eq!(voter.adopt(Some(roster), &mut trio.random), Adoption::Held);
    assert_eq!(voter.identity().node, name);
    assert_eq!(voter.adopt(Some(without_voters.clone()), &mut trio.random), Adoption::Resigned);
    assert!(voter.identity().node != name && !voter.has_voters());
    assert_eq!(voter.identity().group, Some(without_voters.group));
    assert_eq!(voter.adopt(Some(without_voters), &mut trio.random), Adoption::Held);
}

#[test]
fn only_rosters_from_before_the_present_voters_are_outdated() {
    let mut trio = Trio::new();
    let (offer, present) = (trio.offer(0, 70), trio.members[0].roster().cloned().unwrap());
    let without_voters = Roster { electorate: None, ..present };
    let mut earlier = present.clone();
    earlier.electorate.as_mut().unwrap().charter = CharterId::random(&mut trio.random);
    assert_eq!(
        [&present, &without_voters, &earlier].map(|roster| offer.outdates(roster, Offset(69))),
        [false, true, true]
    );
    assert!(!offer.outdates(&without_voters, Offset(70)));
    assert!(!Offer { standing: Standing::Plain, ..offer }.outdates(&without_voters, Offset(69)));
}

#[test]
fn a_lost_voter_is_replaced_in_two_confirmed_steps() {
    let mut trio = Trio::new();
    let spare = Follower { node: NodeId::random(&mut trio.random), promise: Epoch(0) };
    let (followers, lost) = ([follower(&trio.members[1]), spare], trio.members[2].identity().node);
    let step = |trio: &mut Trio, offset, now| {
        _ = [trio.vote(0, 0, offset), trio.vote(0, 1, offset)];
        trio.members[0].count_vote(spare.node, Offset(offset));
        let roster = trio.members[0].review(&followers, 3, now)?;
        trio.members[0].apply(roster.clone(), Offset(offset + 10));
        roster
            .electorate
            .map(|electorate| (electorate.voters.len(), electorate.voters.contains(&lost)))
    };
    let steps = [(20, 0), (20, 999), (20, 1000), (29, 1100), (30, 1200), (40, 5000)]
        .map(|(offset, now)| step(&mut trio, offset, now));
    assert_eq!(steps, [None, None, Some((4, true)), None, Some((3, false)), None]);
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
        let offer = Offer { group, standing: Standing::Plain, history, offset: Offset(500) };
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
