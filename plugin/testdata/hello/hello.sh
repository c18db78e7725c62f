#!/bin/sh
echo 'IPC:{"type":"ready"}'
while read -r frame; do
  case $frame in
    '{"type":"ping"'*) echo 'IPC:{"type":"pong"}' ;;
    '{"type":"request"'*)
      id=${frame#*'"id":'}
      echo "IPC:{\"type\":\"response\",\"id\":${id%%,*},\"result\":\"hello\"}" ;;
  esac
done
