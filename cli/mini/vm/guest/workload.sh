#!/bin/busybox sh
# CGI for the demo's workload: POST keeps a note on the state disk, GET returns it.
# shellcheck shell=dash

answer() {
  printf 'Status: %s\r\nContent-Type: text/plain\r\n\r\n' "$1"
}

# A power cut leaves the old note or the new one, and an acknowledged note is on the disk.
keep_note() {
  draft=/state/.note.$$
  head -c "${CONTENT_LENGTH:-0}" >$draft && sync $draft && mv $draft /state/note && sync /state
}

if [ "$REQUEST_METHOD" = POST ]; then
  if keep_note; then answer "200 OK"; else answer "500 Not written"; fi
elif [ ! -e /state/note ]; then
  answer "404 No note"
elif cat /state/note >/dev/null; then
  answer "200 OK"
  cat /state/note
else
  answer "500 Not readable"
fi
