"""The form that models the totals first, and then how they are shared out."""
