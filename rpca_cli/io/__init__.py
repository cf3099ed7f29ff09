"""Frame sources (`readers`), frame sinks (`writers`) and the types that they share."""
