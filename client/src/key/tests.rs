use std::cmp::Reverse;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_env::sim::test_seed;

use super::*;

#[test]
fn the_format_is_fixed() {
    assert_eq!(encode(b"a\0b"), b"\x01a\x00\xffb\x00\x01");
    assert_eq!(encode("é"), b"\x02\xc3\xa9\x00\x01");
    assert_eq!(encode(&(0, 1, 256, -1, -256)), b"\x18\x19\x01\x1a\x01\x00\x17\xfe\x16\xfe\xff");
    assert_eq!(encode(&u64::MAX), b"\x20\xff\xff\xff\xff\xff\xff\xff\xff");
    assert_eq!(encode(&i64::MIN), b"\x10\x7f\xff\xff\xff\xff\xff\xff\xff");
    assert_eq!(encode(&1.0), b"\x30\xbf\xf0\0\0\0\0\0\0");
    assert_eq!(encode(&-2.0f32), b"\x30\x3f\xff\xff\xff\xff\xff\xff\xff");
    assert_eq!(encode(&Reverse(("a", 1))), b"\xfd\x9e\xff\xfe\xe6\xfe");
    assert_eq!(encode(&7u8), encode(&7i64));
}

type Tuple = (Vec<u8>, Reverse<String>, i64, Reverse<u64>, f64);

/// Draws from few values near the format's edges, so that ties reach the later parts.
fn draw(rng: &mut SmallRng) -> Tuple {
    let bytes = (0..rng.random_range(0..3)).map(|_| [0, 1, 0xff][rng.random_range(0..3)]).collect();
    let string = (0..rng.random_range(0..2)).map(|_| ['\0', 'é'][rng.random_range(0..2)]).collect();
    let signed = if rng.random() { -1 } else { rng.random::<i64>() >> rng.random_range(0..64) };
    let unsigned = if rng.random() { 0 } else { rng.random::<u64>() >> rng.random_range(0..64) };
    let float = [0.0, -0.0, f64::INFINITY, f64::NAN, f64::from_bits(rng.random())][rng.random_range(0..5)];
    (bytes, Reverse(string), signed, Reverse(unsigned), float)
}

#[test]
fn keys_sort_like_their_tuples_and_decode_to_them() {
    let mut rng = SmallRng::seed_from_u64(test_seed());
    let compare = |a: &Tuple, b: &Tuple| (&a.0, &a.1, a.2, a.3).cmp(&(&b.0, &b.1, b.2, b.3)).then(a.4.total_cmp(&b.4));
    let mut tuples: Vec<_> = (0..3000).map(|_| draw(&mut rng)).collect();
    tuples.sort_by(compare);
    for [a, b] in tuples.array_windows() {
        assert_eq!(encode(a).cmp(&encode(b)), compare(a, b), "{a:?} {b:?}");
        assert!(compare(&decode(&encode(a)).unwrap(), a).is_eq(), "{a:?}");
        assert_eq!(encode(b).starts_with(&encode(&(&a.0, &a.1))), (&a.0, &a.1) == (&b.0, &b.1), "{a:?} {b:?}");
    }
}

#[test]
fn a_key_of_another_shape_is_refused_with_its_place() {
    let key = encode(&("a", 300));
    let message = |error: crate::Error| error.message().split_once(": ").unwrap().1.to_owned();
    assert_eq!(message(decode::<(String, u8)>(&key).unwrap_err()), "expected an integer that fits u8 at byte 5");
    assert_eq!(message(decode::<String>(&key).unwrap_err()), "expected the end at byte 5");
    assert_eq!(message(decode::<Reverse<String>>(&key).unwrap_err()), "expected a string, descending, at byte 1");
    assert_eq!(decode_prefix::<String>(&key).unwrap(), ("a".to_owned(), &key[4..]));
    assert!((0..key.len()).all(|len| decode::<(String, u32)>(&key[..len]).is_err()));
    assert!(decode::<u32>(b"\x1a\x00\x01").is_err(), "1 has a shorter form");
    assert!(decode::<f32>(&encode(&0.1f64)).is_err());
}
