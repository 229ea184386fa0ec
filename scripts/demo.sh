#!/usr/bin/env bash
# Sets up what is missing, then runs `gr-peach demo` with any options given.
set -euo pipefail
root="$(dirname "$0")/.."
"$root/scripts/bootstrap.sh"
exec "$root/.venv/bin/gr-peach" demo "$@"
