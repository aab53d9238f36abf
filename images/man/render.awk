# Turns a program's help into roff. A line "Command:" comes before the help of each command.

function roff(text) {
  gsub(/\\/, "\\e", text)
  gsub(/-/, "\\-", text)
  gsub(/'/, "\\(aq", text)
  gsub(/`/, "\\(ga", text)
  return "\\&" text
}

function add(line) { body = body line "\n" }

# "  -p [ --profile ] PATH  what it means"; the meaning may start on the next line.
function add_option(line,    names, rest, value) {
  match(line, /^  (-[a-zA-Z] \[ --[a-z0-9-]+ \]|--[a-z0-9-]+)/)
  names = substr(line, 3, RLENGTH - 2)
  rest = substr(line, RLENGTH + 1)
  sub(/ \[/, ",", names)
  sub(/ \]/, "", names)
  if (match(rest, /^ [A-Z]+( |$)/)) {
    value = substr(rest, 1, RLENGTH)
    rest = substr(rest, RLENGTH + 1)
    sub(/ $/, "", value)
  }
  sub(/^ +/, "", rest)
  add(".TP\n\\fB" roff(names) "\\fI" value "\\fR")
  if (rest != "") add(roff(rest))
}

/^Commands:$/ { skipping = 1 }
/^$/ { skipping = 0; next }
skipping || /^Options:$/ { next }

/^Command:$/ {
  if (!commands++) add(".SH COMMANDS")
  next
}

/^Usage: / || (!summary && /^ +safius/) {
  sub(/^(Usage:)? +/, "")
  if (commands) add(".SS \"" roff($0) "\"")
  else synopsis = synopsis (synopsis ? ".br\n" : "") ".B \"" roff($0) "\"\n"
  next
}

/^  -/ {
  if (!commands && !options++) add(".SH OPTIONS")
  if (!commands || $0 !~ /--help /) add_option($0)
  next
}

{
  if (!summary) {
    summary = tolower(substr($0, 1, 1)) substr($0, 2)
    sub(/\.( .*)?$/, "", summary)
  } else if (!commands && !options) {
    add(".PP")
  }
  sub(/^ +/, "")
  sub(/ +$/, "")
  add(roff($0))
}

END {
  printf ".TH %s %s \"\" \"%s\" SAFIUS\n", toupper(name), section, version
  printf ".SH NAME\n%s \\- %s\n", name, summary
  printf ".SH SYNOPSIS\n%s.SH DESCRIPTION\n%s", synopsis, body
  print ".SH SEE ALSO\n.ad l\n.nh"
  count = split("safius 1,safius-admin 1,nbdkit-safius-plugin 1,mount.safius 8," \
                "safius-lhashd 8,safius-storaged 8", pages, ",")
  for (i = 1; i <= count; i++) {
    split(pages[i], parts, " ")
    if (parts[1] != name) printf ".BR %s (%s),\n", roff(parts[1]), parts[2]
  }
  print "and the manual in\n.IR /usr/share/doc/safius ."
}
