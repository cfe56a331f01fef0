#!/bin/sh
# Brings node_modules, and with it Node 24, in line with the lock file. Run from the package's root.
set -eu
PATH="$PWD/node_modules/.bin:$PATH"

if ! node scripts/setup/is-installed.js; then
  echo "Installing npm dependencies, Node 24 among them: npm ci" >&2
  # Under `npm install --global` or `npm pack --dry-run` this inherits those settings, hence the
  # flags. No dependency needs its install script, and ours would only come back here.
  npm ci --prefix "$PWD" --global=false --location=project --dry-run=false \
    --include=dev --include=optional --ignore-scripts --no-audit --no-fund --loglevel=error >&2 || {
    echo "That failed. Run this in $PWD, and try again:" >&2
    echo "  npm ci --include=dev --include=optional" >&2
    exit 1
  }
  hash -r
fi

version=$(node --version)
major=${version%%.*}
if [ "${major#v}" -lt 24 ]; then
  echo "Node 24 is needed. This is $version, and npm has no newer one for this system." >&2
  echo "Install it from https://nodejs.org and try again." >&2
  exit 1
fi
