//! Compiles a tree into instructions for a backtracking search.

use std::sync::Arc;

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

use super::tree::{Assertion, Case, Node, Tree};

/// Counted repetitions are written out. With this many nodes, a program takes about 1 MiB.
const MAX_NODES: usize = 1 << 15;

/// An instruction that succeeds leads to the next one, unless it names another. One that fails resumes the latest choice.
#[derive(Debug)]
pub(super) enum Instruction {
    /// Consumes the next character.
    Forward(Arc<ClassUnicode>),
    /// Consumes the previous character. A look-behind is matched from right to left.
    Backward(Arc<ClassUnicode>),
    /// Begins a `Star`.
    EnterStar,
    /// Consumes as many characters as it can, with one choice that stands for every shorter run.
    Star(Arc<ClassUnicode>),
    Assert(Assertion),
    /// Goes to the first instruction, and leaves the second as a choice.
    Split(usize, usize),
    Jump(usize),
    SavePosition(usize),
    RestorePosition(usize),
    /// Leaves a loop whose last round, which began at the saved position, has consumed nothing.
    ExitIfEmpty {
        slot: usize,
        exit: usize,
    },
    /// Records what lies between the saved position and the current one, in the slots `2 * group` and `2 * group + 1`.
    Capture {
        slot: usize,
        group: usize,
    },
    Backreference(usize, Case),
    /// Saves how many choices there are.
    Mark(usize),
    /// Drops the choices that were made since the `Mark`.
    Cut(usize),
    Fail,
    Match,
}

#[derive(Debug)]
pub struct Program {
    pub(super) instructions: Vec<Instruction>,
    /// How many numbers a search has to keep.
    pub(super) slots: usize,
    groups: usize,
    nodes: usize,
    class_bytes: usize,
}

impl Program {
    /// An error is the cause alone.
    pub fn new(tree: &Tree) -> Result<Self, &'static str> {
        let (groups, class_bytes) = (tree.groups, class_bytes(&tree.root));
        let mut program = Self { instructions: Vec::new(), slots: 2 * groups, groups, nodes: 0, class_bytes };
        program.compile(&tree.root, false)?;
        program.push(Instruction::Match);
        Ok(program)
    }

    pub fn bytes(&self) -> usize {
        self.instructions.capacity() * size_of::<Instruction>() + self.class_bytes
    }

    /// Whether there is a match at the start of every text that has one at all.
    pub(super) fn is_anchored(&self) -> bool {
        match &self.instructions[..] {
            [Instruction::Assert(Assertion::Start), ..] => true,
            [Instruction::EnterStar, Instruction::Star(class), ..] => {
                class.ranges() == [ClassUnicodeRange::new('\0', char::MAX)]
            }
            _ => false,
        }
    }

    /// Returns the instruction's address.
    fn push(&mut self, instruction: Instruction) -> usize {
        self.instructions.push(instruction);
        self.instructions.len() - 1
    }

    /// Makes room for a jump whose target is not known yet.
    fn reserve(&mut self) -> usize {
        self.push(Instruction::Fail)
    }

    /// Pushes an instruction that writes a new slot, and returns the slot.
    fn save(&mut self, instruction: fn(usize) -> Instruction) -> usize {
        self.push(instruction(self.slots));
        self.slots += 1;
        self.slots - 1
    }

    /// Fills a reserved place with the choice between what follows it and what will be pushed next.
    fn split(&mut self, at: usize, prefers_exit: bool) {
        let (body, exit) = (at + 1, self.instructions.len());
        self.instructions[at] =
            if prefers_exit { Instruction::Split(exit, body) } else { Instruction::Split(body, exit) };
    }

    fn compile(&mut self, node: &Node, is_backward: bool) -> Result<(), &'static str> {
        self.nodes += 1;
        if self.nodes > MAX_NODES {
            return Err("it is too large once its repetitions are written out");
        }
        let last = match node {
            Node::Class(class) if is_backward => Instruction::Backward(class.clone()),
            Node::Class(class) => Instruction::Forward(class.clone()),
            Node::Assert(assertion) => Instruction::Assert(*assertion),
            Node::Sequence(nodes) if is_backward => {
                return nodes.iter().rev().try_for_each(|node| self.compile(node, true));
            }
            Node::Sequence(nodes) => return nodes.iter().try_for_each(|node| self.compile(node, false)),
            Node::Alternation(nodes) => return self.alternation(nodes, is_backward),
            Node::Repeat { node, min, max, is_lazy } => {
                (0..*min).try_for_each(|_| self.compile(node, is_backward))?;
                return self.optional_rounds(node, max.map(|max| max - min), *is_lazy, is_backward);
            }
            Node::Capture(group, node) => {
                let slot = self.save(Instruction::SavePosition);
                self.compile(node, is_backward)?;
                Instruction::Capture { slot, group: *group }
            }
            Node::Atomic(node) => {
                let mark = self.save(Instruction::Mark);
                self.compile(node, is_backward)?;
                Instruction::Cut(mark)
            }
            Node::LookAround { node, is_behind, is_negated: false } => {
                let (position, mark) = (self.save(Instruction::SavePosition), self.save(Instruction::Mark));
                self.compile(node, *is_behind)?;
                self.push(Instruction::Cut(mark));
                Instruction::RestorePosition(position)
            }
            Node::LookAround { node, is_behind, is_negated: true } => {
                let (mark, choice) = (self.save(Instruction::Mark), self.reserve());
                self.compile(node, *is_behind)?;
                self.instructions.extend([Instruction::Cut(mark), Instruction::Fail]);
                self.split(choice, false);
                return Ok(());
            }
            Node::Backreference(..) if is_backward => return Err("a look-behind cannot hold a backreference"),
            Node::Backreference(group, case) if *group < self.groups => Instruction::Backreference(*group, *case),
            Node::Backreference(..) => Instruction::Fail,
        };
        self.push(last);
        Ok(())
    }

    fn alternation(&mut self, nodes: &[Node], is_backward: bool) -> Result<(), &'static str> {
        let mut jumps = Vec::new();
        for node in nodes {
            let choice = self.reserve();
            self.compile(node, is_backward)?;
            jumps.push(self.reserve());
            self.split(choice, false);
        }
        let end = self.push(Instruction::Fail) + 1;
        jumps.into_iter().for_each(|jump| self.instructions[jump] = Instruction::Jump(end));
        Ok(())
    }

    /// Matches `node` up to `rounds` times, or any number of times.
    fn optional_rounds(
        &mut self,
        node: &Node,
        rounds: Option<u32>,
        is_lazy: bool,
        is_backward: bool,
    ) -> Result<(), &'static str> {
        match (node, rounds) {
            (Node::Class(class), None) if !is_lazy && !is_backward => {
                self.instructions.extend([Instruction::EnterStar, Instruction::Star(class.clone())]);
            }
            (_, None) => {
                let (choice, slot) = (self.reserve(), self.save(Instruction::SavePosition));
                self.compile(node, is_backward)?;
                let exit = self.instructions.len() + 2;
                self.instructions.extend([Instruction::ExitIfEmpty { slot, exit }, Instruction::Jump(choice)]);
                self.split(choice, is_lazy);
            }
            (_, Some(rounds)) => {
                let mut choices = Vec::new();
                for _ in 0..rounds {
                    choices.push(self.reserve());
                    self.compile(node, is_backward)?;
                }
                choices.into_iter().for_each(|choice| self.split(choice, is_lazy));
            }
        }
        Ok(())
    }
}

fn class_bytes(node: &Node) -> usize {
    match node {
        Node::Class(class) => size_of::<ClassUnicode>() + size_of_val(class.ranges()),
        Node::Assert(_) | Node::Backreference(..) => 0,
        Node::Sequence(nodes) | Node::Alternation(nodes) => nodes.iter().map(class_bytes).sum(),
        Node::Capture(_, node) | Node::Atomic(node) | Node::Repeat { node, .. } | Node::LookAround { node, .. } => {
            class_bytes(node)
        }
    }
}
