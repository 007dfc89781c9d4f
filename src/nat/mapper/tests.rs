//! The mapper against a model gateway, on virtual time.

use core::net::Ipv4Addr;
use core::time::Duration;

use super::*;
use crate::nat::hex;

const PATH: Path = Path {
    client: IpAddr::V4(Ipv4Addr::new(192, 168, 1, 2)),
    gateway: SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 168, 1, 1)), SERVER_PORT),
};
const PUBLIC: [u8; 4] = [203, 0, 113, 1];

#[derive(Clone, Copy, PartialEq)]
enum Gateway {
    Pcp,
    NatPmp,
    /// Speaks NAT-PMP, and drops PCP without a word.
    MuteNatPmp,
    Dead,
}

struct World {
    mapper: Mapper,
    now: Instant,
    gateway: Gateway,
    booted: Instant,
    public: [u8; 4],
    lifetime: u32,
    result: u8,
    /// Every request, with its time in milliseconds.
    sent: Vec<(i64, Vec<u8>)>,
}

impl World {
    fn new(gateway: Gateway, seed: u8) -> Self {
        let mut mapper = Mapper::new(1212, [7; 32], [seed; 32]);
        mapper.handle_path(Instant::ZERO, Some(PATH));
        let (now, booted) = (Instant::ZERO, Instant::from_millis(-1_000_000));
        Self {
            mapper,
            now,
            gateway,
            booted,
            public: PUBLIC,
            lifetime: 7200,
            result: 0,
            sent: vec![],
        }
    }

    /// A world in which the mapping is ten seconds old, and nothing is on record.
    fn mapped(gateway: Gateway, seed: u8) -> Self {
        let mut world = Self::new(gateway, seed);
        world.run(10);
        assert!(matches!(world.mapper.status(), Status::Mapped { .. }));
        world.sent.clear();
        world
    }

    /// A world in which the host has only IPv6.
    fn over_ipv6(gateway: Gateway) -> Self {
        let mut world = Self::new(gateway, 1);
        let (client, gateway) = ("2001:db8::2".parse(), "[fe80::1%2]:5351".parse());
        let path = Path { client: client.unwrap(), gateway: gateway.unwrap() };
        world.mapper.handle_path(world.now, Some(path));
        world
    }

    fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while self.mapper.poll_at() <= end {
            self.now = self.now.max(self.mapper.poll_at());
            let mut buffer = [0; 60];
            while let Some((path, len)) = self.mapper.poll_transmit(self.now, &mut buffer) {
                let to = path.gateway;
                assert_eq!(to, self.mapper.path().unwrap().gateway);
                self.sent.push((self.now.as_nanos() / 1_000_000, buffer[..len].to_vec()));
                if let Some(reply) = self.answer(&buffer[..len]) {
                    self.mapper.handle_datagram(self.now, to, &reply);
                }
            }
            assert!(self.mapper.poll_at() > self.now, "the mapper would spin");
        }
        self.now = end;
    }

    fn epoch(&self) -> [u8; 4] {
        (self.now.since(self.booted).as_secs() as u32).to_be_bytes()
    }

    fn answer(&self, request: &[u8]) -> Option<Vec<u8>> {
        let (epoch, result) = (self.epoch(), self.result);
        let grant =
            |asked: &[u8]| if asked == [0; 4] { [0; 4] } else { self.lifetime.to_be_bytes() };
        Some(match (self.gateway, request) {
            (Gateway::Dead, _) | (Gateway::MuteNatPmp, [2, ..]) => return None,
            (Gateway::NatPmp, [2, ..]) => [[0, 0, 0, 1], epoch].concat(),
            (_, [2, ..]) => {
                let header = [[2, 0x81, 0, result], grant(&request[4..8]), epoch].concat();
                let assigned = match &request[8..24] {
                    [0, ..] => [&hex("9c40 00000000000000000000ffff"), &self.public[..]].concat(),
                    ipv6 => [&request[40..42], ipv6].concat(),
                };
                [&header, &[0; 12][..], &request[24..42], &assigned].concat()
            }
            (_, [0, 0]) => [[0, 128, 0, 0], epoch, self.public].concat(),
            _ => [[0, 129, 0, result], epoch, [4, 0xbc, 0x9c, 0x40], grant(&request[8..])].concat(),
        })
    }

    fn announce(&mut self) {
        let announcement = match self.gateway {
            Gateway::Pcp => [&hex("02800000 00000000"), &self.epoch()[..], &[0; 12]].concat(),
            _ => self.answer(&[0, 0]).unwrap(),
        };
        self.mapper.handle_datagram(self.now, PATH.gateway, &announcement);
    }

    /// When each attempt began.
    fn attempts(&self) -> Vec<i64> {
        self.sent.iter().filter(|(_, request)| request[0] == 2).map(|(at, _)| *at).collect()
    }
}

fn mapped(protocol: Protocol, ip: [u8; 4]) -> Status {
    Status::Mapped { protocol, external: SocketAddr::new(ip.into(), 40_000) }
}

const BOTH: [(Gateway, Protocol); 2] =
    [(Gateway::Pcp, Protocol::Pcp), (Gateway::NatPmp, Protocol::NatPmp)];

#[test]
fn pcp_takes_one_request_and_renews_with_the_same_nonce_and_address() {
    let mut world = World::new(Gateway::Pcp, 1);
    world.run(5000);
    assert_eq!(world.mapper.status(), mapped(Protocol::Pcp, PUBLIC));
    let [(0, first), (_, renewal)] = &world.sent[..] else { panic!("{:?}", world.sent) };
    assert_eq!(first[..42], renewal[..42]);
    assert_eq!(first[42..], hex("04bc 00000000000000000000ffff00000000"));
    assert_eq!(renewal[42..], hex("9c40 00000000000000000000ffffcb007101"));
}

#[test]
fn nat_pmp_follows_at_once_on_a_version_error_and_after_a_second_of_silence() {
    for (gateway, delay) in [(Gateway::NatPmp, 0), (Gateway::MuteNatPmp, 1000)] {
        let mut world = World::new(gateway, 1);
        world.run(10);
        assert_eq!(world.mapper.status(), mapped(Protocol::NatPmp, PUBLIC));
        let map = hex("00010000 04bc 04bc 00001c20");
        assert_eq!(world.sent[1..], [(delay, vec![0, 0]), (delay, map)]);
    }
}

#[test]
fn a_mapping_never_lapses_in_a_month() {
    for gateway in [Gateway::Pcp, Gateway::NatPmp, Gateway::MuteNatPmp] {
        let mut world = World::new(gateway, 2);
        world.run(30 * 86_400);
        let attempts = world.attempts();
        assert!(attempts.len() > 500);
        for pair in attempts.windows(2) {
            assert!((3_600_000..4_502_000).contains(&(pair[1] - pair[0])), "{pair:?}");
        }
    }
}

#[test]
fn a_gateway_that_learns_pcp_is_renewed_in_pcp() {
    let mut world = World::mapped(Gateway::NatPmp, 1);
    world.gateway = Gateway::Pcp;
    world.run(5000);
    assert_eq!(world.mapper.status(), mapped(Protocol::Pcp, PUBLIC));
}

#[test]
fn unanswered_renewals_close_in_on_the_expiry() {
    for seed in 0..20 {
        let mut world = World::mapped(Gateway::Pcp, seed);
        world.gateway = Gateway::Dead;
        world.run(7189);
        assert_eq!(world.mapper.status(), mapped(Protocol::Pcp, PUBLIC));
        let attempts = world.attempts();
        assert_eq!(attempts.len(), world.sent.len());
        let windows = [3_600_000..4_500_000, 5_400_000..5_850_000, 6_300_000..6_525_000];
        assert!(windows.iter().zip(&attempts).all(|(window, at)| window.contains(at)));
        assert!(attempts.windows(2).all(|pair| pair[1] - pair[0] >= 4000), "{attempts:?}");
        world.run(1);
        assert_eq!(world.mapper.status(), Status::Silent);
        world.gateway = Gateway::Pcp;
        world.run(10);
        assert_eq!(world.mapper.status(), mapped(Protocol::Pcp, PUBLIC));
    }
}

#[test]
fn a_dead_gateway_is_asked_ever_more_rarely_but_for_ever() {
    let mut world = World::new(Gateway::Dead, 1);
    world.run(3);
    assert_eq!(world.sent.iter().map(|(at, _)| *at).collect::<Vec<_>>(), [0, 1000, 1250, 1750]);
    assert_eq!(world.mapper.status(), Status::Silent);
    world.run(86_400);
    let gaps: Vec<i64> = world.attempts().windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(gaps[..8].is_sorted(), "{gaps:?}");
    assert!(gaps[11..].iter().all(|gap| (921_000..1_127_000).contains(gap)), "{gaps:?}");
    world.gateway = Gateway::Pcp;
    world.announce();
    world.run(5);
    assert_eq!(world.mapper.status(), mapped(Protocol::Pcp, PUBLIC));
}

#[test]
fn a_restart_is_repaired_within_five_seconds_and_only_once() {
    for (gateway, protocol) in BOTH {
        let mut world = World::mapped(gateway, 3);
        for restarts in 1..=2 {
            world.booted = world.now;
            world.announce();
            assert_eq!(world.mapper.status(), Status::Asking);
            world.run(5);
            assert_eq!(world.mapper.status(), mapped(protocol, PUBLIC));
            for _ in 0..9 {
                world.announce();
                world.run(5);
            }
            assert_eq!(world.attempts().len(), restarts);
        }
    }
}

#[test]
fn an_announcement_with_a_plausible_epoch_earns_one_renewal() {
    let mut world = World::mapped(Gateway::Pcp, 1);
    for _ in 0..10 {
        world.announce();
        assert_eq!(world.mapper.status(), mapped(Protocol::Pcp, PUBLIC));
        world.run(10);
    }
    assert_eq!(world.sent.len(), 1);
}

#[test]
fn a_new_public_address_is_followed() {
    let mut world = World::mapped(Gateway::NatPmp, 1);
    for last in [2, 3] {
        world.public[3] = last;
        world.announce();
        world.run(10);
        assert_eq!(world.mapper.status(), mapped(Protocol::NatPmp, [203, 0, 113, last]));
    }

    let mut world = World::new(Gateway::Pcp, 1);
    world.run(10);
    world.public[3] = 2;
    let update = world.answer(&world.sent[0].1).unwrap();
    world.mapper.handle_datagram(world.now, PATH.gateway, &update);
    assert_eq!(world.mapper.status(), mapped(Protocol::Pcp, [203, 0, 113, 2]));
}

#[test]
fn only_the_gateway_is_heard() {
    let mut world = World::new(Gateway::Dead, 1);
    world.run(0);
    world.gateway = Gateway::Pcp;
    let grant = world.answer(&world.sent[0].1).unwrap();
    for from in ["192.168.1.3:5351", "192.168.1.1:5350"] {
        world.mapper.handle_datagram(world.now, from.parse().unwrap(), &grant);
    }
    let unasked = world.answer(&hex("00010000 04bc 04bc 00001c20")).unwrap();
    world.mapper.handle_datagram(world.now, PATH.gateway, &unasked);
    assert_eq!(world.mapper.status(), Status::Asking);
}

#[test]
fn a_refusal_is_respected_for_its_lifetime_within_bounds() {
    for (lifetime, wait) in [(0, 30_000), (600, 600_000), (u32::MAX, 1_800_000)] {
        let mut world = World::new(Gateway::Pcp, 1);
        (world.result, world.lifetime) = (2, lifetime);
        world.run(1800);
        let refusal = Refusal { protocol: Protocol::Pcp, code: 2 };
        assert_eq!(world.mapper.status(), Status::Refused(refusal));
        assert_eq!(world.attempts()[..2], [0, wait]);
    }
    let mut world = World::new(Gateway::NatPmp, 1);
    world.result = 3;
    world.run(29);
    let Status::Refused(refusal) = world.mapper.status() else { panic!() };
    assert_eq!(refusal.to_string(), "it has no public address (NAT-PMP result 3)");
    world.result = 0;
    world.run(1);
    assert_eq!(world.mapper.status(), mapped(Protocol::NatPmp, PUBLIC));
}

#[test]
fn absurd_grants_are_not_believed() {
    for (gateway, protocol) in BOTH {
        for (lifetime, public) in [(0, PUBLIC), (7200, [0; 4])] {
            let mut world = World::new(gateway, 1);
            (world.lifetime, world.public) = (lifetime, public);
            world.run(20);
            assert_eq!(world.mapper.status(), Status::Refused(Refusal { protocol, code: 0 }));
        }
        for (lifetime, attempts) in [(u32::MAX, 2), (1, 21_601)] {
            let mut world = World::new(gateway, 1);
            world.lifetime = lifetime;
            world.run(86_400 - u64::from(lifetime > 1));
            assert_eq!(world.attempts().len(), attempts);
        }
    }
}

#[test]
fn the_pinhole_of_a_former_address_is_closed_unless_the_gateway_is_another() {
    let client = "2001:db8::3".parse().unwrap();
    for (gateway, deletions) in [("[fe80::1%2]:5351", 1), ("[fe80::9%2]:5351", 0)] {
        let mut world = World::over_ipv6(Gateway::Pcp);
        world.run(10);
        let (_, opened) = world.sent.pop().unwrap();
        world
            .mapper
            .handle_path(world.now, Some(Path { client, gateway: gateway.parse().unwrap() }));
        world.run(10);
        assert_eq!(world.sent.len(), deletions + 1);
        for (_, deletion) in &world.sent[..deletions] {
            assert_eq!(deletion[4..8], [0; 4], "the lifetime");
            assert_eq!(deletion[8..36], opened[8..36], "the address and the nonce");
        }
        let external = SocketAddr::new(client, 1212);
        assert_eq!(world.mapper.status(), Status::Mapped { protocol: Protocol::Pcp, external });
    }
}

#[test]
fn the_nonce_outlives_a_lost_route_but_not_a_new_gateway() {
    let mut world = World::new(Gateway::Pcp, 1);
    let elsewhere = Path { gateway: ([192, 168, 1, 254], SERVER_PORT).into(), ..PATH };
    for path in [Some(PATH), Some(PATH), None, Some(PATH), Some(elsewhere)] {
        world.mapper.handle_path(world.now, path);
        world.run(10);
        assert_eq!(world.mapper.status() == Status::NoGateway, path.is_none());
    }
    let [(0, first), (30_000, back), (40_000, moved)] = &world.sent[..] else { panic!() };
    assert_eq!(first[24..36], back[24..36]);
    assert_ne!(first[24..36], moved[24..36]);
}

#[test]
fn the_nonce_outlives_a_restart_and_a_change_of_address() {
    let nonce = |world: &mut World, path| {
        world.mapper.handle_path(world.now, Some(path));
        world.run(10);
        world.sent.pop().unwrap().1[24..36].to_vec()
    };
    let mut world = World::new(Gateway::Pcp, 1);
    let first = nonce(&mut world, PATH);
    // Mappings outlive an upgrade too, so the derivation must not change.
    assert_eq!(first, hex("fb774a810fc766e9fc5389f5"));
    assert_ne!(nonce(&mut world, Path { client: [192, 168, 1, 3].into(), ..PATH }), first);
    assert_eq!(nonce(&mut world, PATH), first);
    assert_eq!(nonce(&mut World::new(Gateway::Pcp, 2), PATH), first);
    world.mapper = Mapper::new(1212, [8; 32], [1; 32]);
    assert_ne!(nonce(&mut world, PATH), first);
}

#[test]
fn an_ipv6_pinhole_is_opened_renewed_and_closed() {
    let mut world = World::over_ipv6(Gateway::Pcp);
    world.run(5000);
    let external = "[2001:db8::2]:1212".parse().unwrap();
    assert_eq!(world.mapper.status(), Status::Mapped { protocol: Protocol::Pcp, external });
    world.mapper.release(world.now);
    world.run(0);
    let [(0, first), (_, renewal), (_, deletion)] = &world.sent[..] else { panic!() };
    let client = hex("20010db8 00000000 00000000 00000002");
    assert_eq!((&first[8..24], &renewal[44..]), (&client[..], &client[..]));
    assert_eq!((&first[44..], &deletion[42..]), (&[0; 16][..], &[0; 18][..]));
}

#[test]
fn nat_pmp_is_never_tried_over_ipv6() {
    for gateway in [Gateway::NatPmp, Gateway::Dead] {
        let mut world = World::over_ipv6(gateway);
        world.run(600);
        assert_eq!(world.mapper.status(), Status::Silent);
        assert!(world.sent.len() > 5 && world.attempts().len() == world.sent.len());
        world.gateway = Gateway::Pcp;
        world.run(1200);
        assert!(matches!(world.mapper.status(), Status::Mapped { .. }));
    }
}

#[test]
fn a_mapping_that_expired_during_a_suspension_is_asked_for_at_once() {
    let mut world = World::mapped(Gateway::Pcp, 1);
    world.gateway = Gateway::Dead;
    world.now += Duration::from_secs(8 * 3600);
    world.run(0);
    assert_eq!((world.mapper.status(), world.sent.len()), (Status::Asking, 1));
}

#[test]
fn release_deletes_in_the_protocol_of_the_mapping() {
    for (gateway, _) in BOTH {
        let mut world = World::mapped(gateway, 1);
        world.mapper.release(world.now);
        world.run(0);
        assert_eq!(world.mapper.poll_at(), Instant::MAX);
        let [(_, deletion)] = &world.sent[..] else { panic!() };
        if gateway == Gateway::Pcp {
            assert_eq!(deletion[..8], hex("02010000 00000000"));
            assert_eq!(deletion[40..], hex("04bc 0000 00000000000000000000ffff00000000"));
        } else {
            assert_eq!(*deletion, hex("00010000 04bc 0000 00000000"));
        }
    }
}

#[test]
fn release_waits_under_a_second_and_only_for_a_known_mapping() {
    let mut world = World::mapped(Gateway::Pcp, 1);
    world.gateway = Gateway::Dead;
    world.mapper.release(world.now);
    world.run(1);
    assert_eq!((world.attempts(), world.mapper.poll_at()), (vec![10_000, 10_250], Instant::MAX));

    let mut world = World::new(Gateway::Dead, 1);
    world.run(0);
    world.mapper.release(world.now);
    world.run(0);
    assert_eq!((world.sent.len(), world.mapper.poll_at()), (2, Instant::MAX));
}

#[test]
fn release_is_over_when_the_gateway_lets_the_mapping_linger() {
    let mut world = World::new(Gateway::Pcp, 1);
    world.run(10);
    let mut answer = world.answer(&world.sent[0].1).unwrap();
    world.mapper.release(world.now);
    world.mapper.handle_datagram(world.now, PATH.gateway, &answer);
    assert_eq!(world.mapper.poll_at(), world.now, "a late grant does not answer the deletion");
    answer[42..44].fill(0);
    world.mapper.handle_datagram(world.now, PATH.gateway, &answer);
    assert_eq!(world.mapper.poll_at(), Instant::MAX);
}

#[test]
fn no_stream_of_damaged_replies_makes_attempts_come_faster() {
    for seed in 0..10 {
        let mut random = Random::for_tests(seed);
        let mut world = World::new([Gateway::Pcp, Gateway::NatPmp][seed as usize % 2], seed as u8);
        world.run(0);
        for _ in 0..3000 {
            let (_, request) = random.choose(world.sent.iter().rev().take(8)).unwrap();
            let mut reply = world.answer(request).unwrap();
            let at = random.below(reply.len().min(16) as u64) as usize;
            reply[at] = random.bytes::<1>()[0] & 0x83;
            world.mapper.handle_datagram(world.now, PATH.gateway, &reply);
            world.run(random.below(8) / 7);
        }
        assert!(world.attempts().windows(2).all(|pair| pair[1] - pair[0] >= 4000));
        assert!(world.sent.len() <= 7 * world.attempts().len());
    }
}
