"""What every stage shares: how a rule's step becomes a job, and what the job leaves behind."""
