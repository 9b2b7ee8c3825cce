"""The paper's cure for any policy: it acts on the observation that a model predicts for its action's arrival."""
