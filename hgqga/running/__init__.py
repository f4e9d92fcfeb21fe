"""The one loop (circuits → backend → objective → algorithm), its results and its journal."""
