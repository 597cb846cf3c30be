//! Java's named classes of characters, such as `\w` and `\p{Alpha}`. Each is defined here in the `regex` crate's syntax.

use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, HirKind};

use super::reader::{CASE_INSENSITIVE, Refusal, Result, UNICODE_CHARACTER_CLASS, unsupported};
use super::tree::class_of;

const CASED: &str = r"\p{Lowercase}\p{Uppercase}\p{Lt}";
const GRAPHIC: &str = r"^\s\p{Cc}\p{Cn}";
const HEX_DIGIT: &str = r"\d\p{Hex_Digit}";

/// Each POSIX class: its name, its usual meaning, and its meaning under `UNICODE_CHARACTER_CLASS`.
const POSIX: [(&str, &str, &str); 12] = [
    ("Lower", "a-z", r"\p{Lowercase}"),
    ("Upper", "A-Z", r"\p{Uppercase}"),
    ("Alpha", "[:alpha:]", r"\p{Alphabetic}"),
    ("Digit", "0-9", r"\d"),
    ("Alnum", "[:alnum:]", r"\p{Alphabetic}\d"),
    ("Punct", "[:punct:]", r"\pP"),
    ("Graph", "[:graph:]", GRAPHIC),
    ("Print", "[:print:]", r"[^\s\p{Cc}\p{Cn}]\p{Zs}"),
    ("Blank", "[:blank:]", r"\p{Zs}\t"),
    ("Cntrl", "[:cntrl:]", r"\p{Cc}"),
    ("XDigit", "[:xdigit:]", HEX_DIGIT),
    ("Space", "[:space:]", r"\s"),
];

/// Unicode's blocks for the most widely used scripts. The `regex` crate has no table of blocks.
const BLOCKS: [(&str, char, char); 13] = [
    ("basiclatin", '\0', '\x7F'),
    ("latin1supplement", '\u{80}', '\u{FF}'),
    ("combiningdiacriticalmarks", '\u{300}', '\u{36F}'),
    ("greek", '\u{370}', '\u{3FF}'),
    ("cyrillic", '\u{400}', '\u{4FF}'),
    ("hebrew", '\u{590}', '\u{5FF}'),
    ("arabic", '\u{600}', '\u{6FF}'),
    ("devanagari", '\u{900}', '\u{97F}'),
    ("thai", '\u{E00}', '\u{E7F}'),
    ("hiragana", '\u{3040}', '\u{309F}'),
    ("katakana", '\u{30A0}', '\u{30FF}'),
    ("cjkunifiedideographs", '\u{4E00}', '\u{9FFF}'),
    ("hangulsyllables", '\u{AC00}', '\u{D7AF}'),
];

/// The class of `\d`, `\s`, `\w`, `\h` or `\v`.
pub(super) fn predefined(letter: char, flags: u32) -> ClassUnicode {
    let members = match (letter, flags & UNICODE_CHARACTER_CLASS != 0) {
        ('d', false) => "0-9",
        ('d', true) => r"\d",
        ('s', false) => "[:space:]",
        ('s', true) => r"\s",
        ('w', false) => "[:word:]",
        ('w', true) => r"\w",
        ('h', _) => r"\t\p{Zs}\u180E",
        _ => r"\n-\r\x85\u2028\u2029",
    };
    build(members).expect("these classes are valid")
}

/// The class of `\p{name}`.
pub(super) fn named(name: &str, flags: u32) -> Result<ClassUnicode> {
    let unknown = Refusal::from("unknown character property");
    if !name.chars().all(|c| c.is_ascii_alphanumeric() || "_- =".contains(c)) {
        return Err(unknown);
    }
    let (key, value) = name.split_once('=').unwrap_or(("", name));
    let members = match &key.to_ascii_lowercase()[..] {
        "sc" | "script" => Some(format!(r"\p{{sc={value}}}")),
        "gc" | "general_category" => category(value, flags),
        "blk" | "block" => return block(value),
        "" if name.starts_with("In") => return block(&name[2..]),
        "" if name.starts_with("Is") => {
            let name = &name[2..];
            binary_property(name, flags).or_else(|| category(name, flags)).or(Some(format!(r"\p{{sc={name}}}")))
        }
        "" if name.starts_with("java") => Some(java_method(name, flags)?.into()),
        "" => posix(name, flags).or_else(|| category(name, flags)),
        _ => None,
    };
    members.and_then(|members| build(&members)).ok_or(unknown)
}

fn posix(name: &str, flags: u32) -> Option<String> {
    let is_unicode = flags & UNICODE_CHARACTER_CLASS != 0;
    let (name, ascii, unicode) =
        POSIX.into_iter().find(|(known, ..)| *known == name || is_unicode && known.eq_ignore_ascii_case(name))?;
    let takes_any_case = flags & CASE_INSENSITIVE != 0 && matches!(name, "Lower" | "Upper");
    let (ascii, unicode) = if takes_any_case { ("[:alpha:]", CASED) } else { (ascii, unicode) };
    Some(if is_unicode { unicode } else { ascii }.into())
}

fn category(name: &str, flags: u32) -> Option<String> {
    let members = match (name, name.as_bytes()) {
        ("Lu" | "Ll" | "Lt", _) if flags & CASE_INSENSITIVE != 0 => r"\p{gc=LC}",
        ("LC", _) => r"\p{gc=LC}",
        ("LD", _) => r"\pL\d",
        ("L1", _) => r"\x00-\xFF",
        // Decoded text has no surrogates.
        ("Cs", _) => "a&&b",
        ("ASCII", _) => "[:ascii:]",
        ("all", _) => r"\s\S",
        (_, [b'A'..=b'Z'] | [b'A'..=b'Z', b'a'..=b'z']) if name != "Yi" => return Some(format!(r"\p{{gc={name}}}")),
        _ => return None,
    };
    Some(members.into())
}

fn binary_property(name: &str, flags: u32) -> Option<String> {
    let name = name.to_ascii_lowercase().replace('_', "");
    let members = match &name[..] {
        "lowercase" | "uppercase" | "titlecase" if flags & CASE_INSENSITIVE != 0 => CASED,
        "titlecase" => r"\p{Lt}",
        "hexdigit" => HEX_DIGIT,
        "word" => r"\w",
        "alphabetic"
        | "assigned"
        | "control"
        | "ideographic"
        | "joincontrol"
        | "letter"
        | "lowercase"
        | "noncharactercodepoint"
        | "punctuation"
        | "uppercase"
        | "whitespace" => return Some(format!(r"\p{{{name}}}")),
        _ => return posix(&name, flags | UNICODE_CHARACTER_CLASS),
    };
    Some(members.into())
}

/// The classes that are named for the methods of `java.lang.Character`.
fn java_method(name: &str, flags: u32) -> Result<&'static str> {
    Ok(match name {
        "javaLowerCase" | "javaUpperCase" | "javaTitleCase" if flags & CASE_INSENSITIVE != 0 => CASED,
        "javaLowerCase" => r"\p{Lowercase}",
        "javaUpperCase" => r"\p{Uppercase}",
        "javaTitleCase" => r"\p{Lt}",
        "javaAlphabetic" => r"\p{Alphabetic}",
        "javaIdeographic" => r"\p{Ideographic}",
        "javaDigit" => r"\d",
        "javaDefined" => r"\P{Cn}",
        "javaLetter" => r"\pL",
        "javaLetterOrDigit" => r"\pL\d",
        "javaSpaceChar" => r"\pZ",
        "javaWhitespace" => r"\t-\r\x1C-\x1F[\pZ--[\xA0\u2007\u202F]]",
        "javaISOControl" => r"\p{Cc}",
        "javaMirrored" => r"\p{Bidi_Mirrored}",
        _ => return Err(unsupported(&format!("the property {name}"))),
    })
}

fn block(name: &str) -> Result<ClassUnicode> {
    let plain = name.to_ascii_lowercase().replace(['_', '-', ' '], "");
    match BLOCKS.into_iter().find(|(known, ..)| *known == plain) {
        Some((_, first, last)) => Ok(ClassUnicode::new([ClassUnicodeRange::new(first, last)])),
        None => Err(unsupported(&format!("the Unicode block {name}"))),
    }
}

/// The library would fill the gap between two ranges that only the surrogates part, with the ends of both.
pub(super) fn negate(class: &mut ClassUnicode) {
    let contains = |c| class.ranges().iter().any(|range| range.start() <= c && c <= range.end());
    if contains('\u{D7FF}') && contains('\u{E000}') {
        class.push(ClassUnicodeRange::new('\u{D7FF}', '\u{E000}'));
    }
    class.negate();
}

/// `members` is what goes between the brackets.
fn build(members: &str) -> Option<ClassUnicode> {
    Some(match regex_syntax::parse(&format!("[{members}]")).ok()?.into_kind() {
        HirKind::Class(Class::Unicode(class)) => class,
        HirKind::Literal(literal) => class_of(str::from_utf8(&literal.0).ok()?.chars()),
        _ => ClassUnicode::empty(),
    })
}
