//! Parses the parts of a pattern that match one character: literals, escapes and classes in brackets.

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

use super::properties;
use super::reader::{Reader, Refusal, Result, unsupported};
use super::tree::Case;

enum Item {
    /// May be half of a surrogate pair, which matches nothing.
    CodePoint(u32),
    Class(ClassUnicode),
}

/// Parses whatever begins with `first`, which has been taken.
pub(super) fn parse(reader: &mut Reader, first: char) -> Result<ClassUnicode> {
    let class = match item(reader, first)? {
        Item::CodePoint(code) => range(code, code, reader.case()),
        Item::Class(class) => class,
    };
    reader.count_ranges(class.ranges().len())?;
    Ok(class)
}

fn item(reader: &mut Reader, first: char) -> Result<Item> {
    match first {
        '[' => brackets(reader).map(Item::Class),
        '\\' => escape(reader),
        _ => Ok(Item::CodePoint(first.into())),
    }
}

/// Parses what follows a `[`. A `^` negates the whole class, as it does from Java 9.
fn brackets(reader: &mut Reader) -> Result<ClassUnicode> {
    reader.descend()?;
    let is_negated = reader.rest().first() == Some(&'^');
    reader.at += usize::from(is_negated);
    // The operands of `&&`, each as the ranges of its members.
    let mut operands: Vec<Vec<ClassUnicodeRange>> = Vec::new();
    let mut begins_operand = true;
    loop {
        let first = reader.take().ok_or(Refusal::from("unclosed character class"))?;
        if first == ']' && !operands.is_empty() {
            break;
        }
        if first == '&' && reader.take_if('&') {
            begins_operand = true;
            continue;
        }
        reader.looks_like_rust |= first == '[' && is_posix_class(reader.rest());
        let member = member(reader, first)?;
        reader.count_ranges(member.ranges().len())?;
        match operands.last_mut() {
            Some(operand) if !begins_operand => operand.extend(member.ranges()),
            _ => operands.push(member.ranges().to_vec()),
        }
        begins_operand = false;
    }
    reader.ascend();
    let mut class = ClassUnicode::new(operands.pop().unwrap_or_default());
    for operand in operands {
        class.intersect(&ClassUnicode::new(operand));
    }
    if is_negated {
        properties::negate(&mut class);
    }
    Ok(class)
}

/// Whether `rest` begins with `:name:]` or `:^name:]`.
fn is_posix_class(rest: &[char]) -> bool {
    let [':', rest @ ..] = rest else { return false };
    let name = rest.iter().take_while(|c| c.is_ascii_lowercase() || **c == '^').count();
    name > 0 && rest[name..].starts_with(&[':', ']'])
}

fn member(reader: &mut Reader, first: char) -> Result<ClassUnicode> {
    let low = match item(reader, first)? {
        Item::CodePoint(low) => low,
        Item::Class(class) => return Ok(class),
    };
    if reader.peek() != Some('-') || matches!(reader.rest().get(1), Some('[' | ']')) {
        return Ok(range(low, low, reader.case()));
    }
    reader.at += 1;
    match reader.take().map(|first| item(reader, first)).transpose()? {
        Some(Item::CodePoint(high)) if high >= low => Ok(range(low, high, reader.case())),
        _ => Err(Refusal::from("illegal range of characters")),
    }
}

fn range(low: u32, high: u32, case: Case) -> ClassUnicode {
    // A bound among the surrogates moves to the nearest character inside the range.
    let (low, high) = (char::from_u32(low).unwrap_or('\u{E000}'), char::from_u32(high).unwrap_or('\u{D7FF}'));
    let mut class = ClassUnicode::new((low <= high).then(|| ClassUnicodeRange::new(low, high)));
    match case {
        Case::Exact => {}
        Case::Ascii => {
            let other_case = |(first, last): (char, char)| {
                let flip = |letter: char| char::from(letter as u8 ^ 0x20);
                (low <= last && high >= first)
                    .then(|| ClassUnicodeRange::new(flip(low.max(first)), flip(high.min(last))))
            };
            class.union(&ClassUnicode::new([('a', 'z'), ('A', 'Z')].into_iter().filter_map(other_case)));
        }
        Case::Unicode => class.case_fold_simple(),
    }
    class
}

/// Parses what follows a backslash.
fn escape(reader: &mut Reader) -> Result<Item> {
    let letter = reader.take_escaped()?;
    let code = match letter {
        'd' | 'D' | 's' | 'S' | 'w' | 'W' | 'h' | 'H' | 'v' | 'V' | 'p' | 'P' => {
            let mut class = match letter.to_ascii_lowercase() {
                'p' if reader.take_if('{') => properties::named(&reader.take_name('}')?, reader.flags)?,
                'p' => properties::named(&String::from_iter(reader.take()), reader.flags)?,
                letter => properties::predefined(letter, reader.flags),
            };
            if letter.is_ascii_uppercase() {
                properties::negate(&mut class);
            }
            return Ok(Item::Class(class));
        }
        'a' => Some(0x07),
        'e' => Some(0x1B),
        'f' => Some(0x0C),
        'n' => Some(0x0A),
        'r' => Some(0x0D),
        't' => Some(0x09),
        'c' => reader.take().map(|c| u32::from(c) ^ 0x40),
        '0' => octal(reader),
        'x' if reader.take_if('{') => reader.take_number(16).filter(|code| *code <= 0x10FFFF && reader.take_if('}')),
        'x' => hexadecimal(reader, 2),
        'u' => utf16(reader),
        'N' => return Err(unsupported(r"\N{name}")),
        _ => Some(letter.into()).filter(|_| !letter.is_ascii_alphanumeric()),
    };
    code.map(Item::CodePoint).ok_or(Refusal::from("illegal escape sequence"))
}

/// Takes up to three digits, for as long as they fit a byte.
fn octal(reader: &mut Reader) -> Option<u32> {
    let mut code = reader.take_digit(8)?;
    for _ in 0..2 {
        if code < 32
            && let Some(digit) = reader.take_digit(8)
        {
            code = code * 8 + digit;
        }
    }
    Some(code)
}

fn hexadecimal(reader: &mut Reader, digits: usize) -> Option<u32> {
    (0..digits).try_fold(0, |code, _| Some(code * 16 + reader.take_digit(16)?))
}

/// Parses what follows a `\u`, and a second such escape if the two are a surrogate pair.
fn utf16(reader: &mut Reader) -> Option<u32> {
    let (high, after) = (hexadecimal(reader, 4)?, reader.at);
    if (0xD800..0xDC00).contains(&high)
        && reader.take_if('\\')
        && reader.take_if('u')
        && let Some(low @ 0xDC00..0xE000) = hexadecimal(reader, 4)
    {
        return Some(0x10000 + ((high - 0xD800) << 10) + (low - 0xDC00));
    }
    reader.at = after;
    Some(high)
}
