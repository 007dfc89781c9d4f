//! Writing JSON for the page.

/// Closes a JSON array in which every item was followed by a comma.
pub fn end_list(json: &mut String) {
    if json.ends_with(',') {
        json.pop();
    }
    json.push(']');
}
