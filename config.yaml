# Every rpcd setting, at its default. A line that starts with "#" and no space
# is a setting whose default depends on the machine or on another, or an example.
#
# rpcd reads the file named by --config, else $XDG_CONFIG_HOME/rpcd/config.yaml
# (~/.config/rpcd/config.yaml), and never one in the current directory. Copy
# this file there, or only the lines that you change. Variables such as
# RPCD_LIMITS_MAX_MESSAGE override the file, and flags override both.
# Relative paths start from this file's folder.
#
# `rpcd config check` tests a file, and `rpcd config show` prints what is in force.

version: 1

listen:
  # The Unix socket, or off. Without XDG_RUNTIME_DIR it is in a private folder,
  # rpcd-<uid>, of the temporary directory.
  #socket: $XDG_RUNTIME_DIR/rpcd/rpcd.sock
  # 0660 lets the socket's group in, with every scope and no token.
  socket_mode: 0600
  # A port or host:port. No host means 127.0.0.1; any address beyond loopback
  # needs a token (rpcd token create).
  tcp: off
  # Likewise, for POST /rpc, /mcp, /healthz and /metrics.
  http: off
  # Addresses and ranges that may connect, such as 192.168.1.0/24. Empty: all.
  allow_from: []
  # More names to accept in an HTTP Host header, such as that of a proxy.
  allow_hosts: []
  # Web pages that may call the HTTP listener, such as https://app.example.com.
  allow_origins: []

# PEM files. With a certificate and key, network listeners speak TLS 1.3 only.
tls:
  #cert: cert.pem
  #key: key.pem
  # Demand a client certificate that this file vouches for.
  #client_ca: clients.pem

auth:
  # Demand a token on loopback too.
  required: false
  # By default in data_dir.
  #tokens_file: $XDG_DATA_HOME/rpcd/tokens.json

limits:
  # One message or batch, in either direction.
  max_message: 16MiB
  # Calls in a batch.
  max_batch: 1000
  # Nesting of JSON.
  max_depth: 512
  # Calls running for one connection.
  max_in_flight: 256
  max_connections: 16384
  # Messages held in memory for all connections together. By default four times
  # max_message, if that is more.
  #max_buffered: 256MiB
  # For a call whose method sets no timeout. Streams have none.
  call_timeout: 30s
  # To finish a message once it is begun. An idle connection has no limit.
  read_timeout: 60s
  # For a client that takes none of what is sent to it.
  write_timeout: 30s
  # For running calls to finish after SIGINT or SIGTERM.
  shutdown_timeout: 10s
  # Calls a second, or off, for each token or else each address on a network
  # listener, and how many may come at once.
  rate: 1000
  burst: 2000
  # Limits for the methods that match a pattern.
  methods:
    #- match: workspace/search
    #  rate: 5
    #  burst: 10
    #  timeout: 2m

workspace:
  # The folders that clients may open. By default `rpcd serve` takes the current
  # directory, unless that is / or the home folder. [] serves none.
  #roots: [~/projects]
  # Leave out the methods that change files.
  read_only: false
  # What no method may touch or show, in the syntax of .gitignore. Setting this
  # replaces the list, so keep the lines that you still want.
  deny:
    - .env
    - .env.*
    - "!.env.{example,sample,template}"
    - "*.pem"
    - "*.key"
    - "*.p12"
    - "*.pfx"
    - "*.ppk"
    - "*.jks"
    - id_{rsa,dsa,ecdsa,ed25519}*
    - "!id_*.pub"
    - .ssh
    - .gnupg

mcp:
  # Method patterns to offer as tools beyond those that ask to be, and to withhold.
  include: []
  exclude: []
  # A larger tool result becomes a failure that says how to ask for less.
  max_result: 4MiB
  # Other MCP servers, each served as a namespace.
  upstreams:
    #- name: everything
    #  command: [npx, -y, "@modelcontextprotocol/server-everything"]
    #  env: [LOG_LEVEL=debug]
    #- name: tickets
    #  url: https://tickets.example.com/mcp
    #  headers: {Authorization: Bearer TOKEN}

plugins:
  # Each folder here that has a manifest.json is a plugin.
  #dir: $XDG_CONFIG_HOME/rpcd/plugins
  # The command that runs a manifest's backend.entry.
  runner: [bun, --smol, run]

# The same methods in other framings: each a socket path, a port or host:port.
wires:
  lsp: off
  acton: off
  sofi: off
  irpc:
    # A UDP port or host:port, for QUIC.
    addr: off
    # The methods, in the order of the variants of the client's protocol enum.
    methods: []
    # Patterns of the methods that reply with T, not Result<T, String>.
    bare: []
    # Whether requests start with a span context.
    spans: false

# Tokens and plugins' data. Without XDG_DATA_HOME, ~/.local/share/rpcd.
#data_dir: $XDG_DATA_HOME/rpcd

# The log goes to standard error.
log:
  # debug, info, warn or error
  level: info
  # text or json
  format: text
