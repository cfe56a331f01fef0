#!/bin/sh
# `npm start`: installs what is missing, builds, and runs the demo with the given arguments.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)

profile=vm
for argument in "$@"; do
  case $argument in
    --no-vm) profile=no-vm ;;
    -h | --help) profile=build && break ;;
  esac
done

sh "$root/scripts/setup.sh" "$profile"
PATH="$root/node_modules/.bin:$PATH" exec node "$root/dist/constellation.js" mini demo "$@"
