"""What comparisons and audits share: predictions, their intervals, and the head of a report."""
