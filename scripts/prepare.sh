#!/bin/sh
# npm's `prepare`: builds dist/ for `npm pack` and for an install from a git URL.
#
# For `npm install --global git+...`, npm runs a second `npm install` in a temporary clone, and
# that one inherits --global. It moves aside the folder that the first is still filling and links
# the clone in its place, which would leave a dangling command. This script undoes that.
set -eu
cd "$(dirname "$0")/.."
global_modules=${npm_config_global_prefix:-}/lib/node_modules
destination=$global_modules/constellation-ts

# The variable tells npm's temporary clone from a checkout that was linked on purpose.
is_linked_by_mistake() {
  [ -n "${_PACOTE_NO_PREPARE_:-}" ] && [ -L "$destination" ] &&
    [ "$(cd "$destination" && pwd -P)" = "$(pwd -P)" ]
}

put_folder_back() {
  rm "$destination"
  set -- "$global_modules"/.constellation-ts-*
  if [ -d "$1" ]; then mv "$1" "$destination"; else mkdir "$destination"; fi
}

# Files unpacked while the folder was away are lost. All but Node itself are bundled into dist/.
replace_lost_node() {
  for node in node_modules/node-*/bin/node; do
    if [ -e "$node" ] && [ ! -e "$destination/$node" ]; then
      mkdir -p "$destination/${node%/node}"
      cp "$node" "$destination/$node"
    fi
  done
}

if is_linked_by_mistake; then
  put_folder_back
  sh scripts/setup.sh build
  replace_lost_node
else
  sh scripts/setup.sh build
fi
