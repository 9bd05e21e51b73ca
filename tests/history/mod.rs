//! What a file may hold after a crash.

/// The file's content after each step of a workload.
pub struct History(Vec<Vec<u8>>);

impl History {
    pub fn new(content: Vec<u8>) -> History {
        History(vec![content])
    }

    /// Adds a step, and returns its number.
    pub fn change(&mut self, change: impl FnOnce(&mut Vec<u8>)) -> usize {
        let mut content = self.content().to_vec();
        change(&mut content);
        self.0.push(content);
        self.last()
    }

    pub fn last(&self) -> usize {
        self.0.len() - 1
    }

    pub fn content(&self) -> &[u8] {
        &self.0[self.last()]
    }

    /// Each byte, and the size, must be as after step `synced` or a later one up to `begun`.
    pub fn allows(&self, found: &[u8], synced: usize, begun: usize) -> Result<(), String> {
        const CHUNK: usize = 512;
        let allowed = &self.0[synced..=begun];
        let sizes = || allowed.iter().map(Vec::len);
        if sizes().all(|size| size < found.len()) || sizes().all(|size| size > found.len()) {
            return Err(format!(
                "the size is {}, after {:?}",
                found.len(),
                Vec::from_iter(sizes())
            ));
        }
        for (start, chunk) in (0..).step_by(CHUNK).zip(found.chunks(CHUNK)) {
            if allowed.iter().any(|content| content.get(start..start + chunk.len()) == Some(chunk))
            {
                continue;
            }
            for (offset, &byte) in (start..).zip(chunk) {
                let values = || allowed.iter().map(|content| *content.get(offset).unwrap_or(&0));
                if values().all(|value| value != byte) {
                    let values = Vec::from_iter(values());
                    return Err(format!("byte {offset} is {byte}, after {values:?}"));
                }
            }
        }
        Ok(())
    }
}

/// Puts `bytes` at `offset`, as a write to a file does.
pub fn put(content: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    content.resize(content.len().max(offset + bytes.len()), 0);
    content[offset..offset + bytes.len()].copy_from_slice(bytes);
}
