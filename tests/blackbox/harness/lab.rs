//! A running proxy with a core behind it.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Duration;

use tempfile::TempDir;
use toml::{Table, Value};

use super::{
    AUTHORITY, CALLEE, HOME, Handset, Network, Party, Process, Proxy, SDP, Sip, Transport,
    exchange, mayday, unique,
};

/// For tests that wait for a transaction to time out or to end.
pub(crate) const SHORT_TIMERS: &str = r#"
    timers = { t1 = "50ms", t2 = "400ms", t4 = "500ms" }
    core.failover_after = "2s"
    emergency = { failover_after = "2s", progress_timeout = "3s" }
"#;
/// 64*T1 under [`SHORT_TIMERS`].
pub(crate) const TIMER_B: Duration = Duration::from_millis(3200);

/// How a lab differs from the usual one.
pub(crate) struct Setup {
    pub(crate) access: Transport,
    pub(crate) core: Transport,
    pub(crate) access_ipv6: bool,
    pub(crate) core_ipv6: bool,
    /// TOML laid over the usual configuration, in order. `$ACCESS`, `$SECURE`, `$CORE` and `$ADMIN` are
    /// the listeners' addresses;
    /// `$REGISTRAR0`, `$ECSCF0` and so on are the parties' URIs; at `$CLOSED` TCP is refused.
    pub(crate) config: Vec<String>,
}

impl Default for Setup {
    fn default() -> Self {
        let transport = |name, default| match variable(name, default).as_str() {
            "udp" => Transport::Udp,
            "tcp" => Transport::Tcp,
            other => panic!("{name} is {other}, not udp or tcp"),
        };
        Self {
            access: transport("MAYDAY_ACCESS", "tcp"),
            core: transport("MAYDAY_CORE", "udp"),
            access_ipv6: false,
            core_ipv6: false,
            config: Vec::new(),
        }
    }
}

impl Setup {
    pub(crate) fn over(access: Transport, core: Transport) -> Self {
        Self {
            access,
            core,
            ..Self::default()
        }
    }

    pub(crate) fn config(mut self, toml: &str) -> Self {
        self.config.push(toml.into());
        self
    }

    /// The `[node]` keys that the environment chooses.
    pub(crate) fn node() -> String {
        format!(
            "workers = {}\nbackend = \"{}\"",
            variable("MAYDAY_WORKERS", "2"),
            variable("MAYDAY_BACKEND", "auto")
        )
    }

    pub(crate) fn start(self) -> Lab {
        self.start_with(|config| Proxy::spawn(mayday(), config))
    }

    pub(crate) fn start_with(self, spawn: impl FnOnce(&str) -> Process) -> Lab {
        let network = Network::claim();
        let access = network.address(10, self.access_ipv6);
        let core = network.address(11, self.core_ipv6);
        let party = |name: &str, host| {
            Party::new(name, network.address(host, self.core_ipv6), self.core, core)
        };
        let registrars = [party("registrar0", 20), party("registrar1", 21)];
        let ecscf = [
            party("ecscf0", 31),
            party("ecscf1", 32),
            party("ecscf2", 33),
        ];
        let scscf = party("scscf", 22);

        let mut config: Table = self.usual_config(&network, access).parse().unwrap();
        let secure = network.address(12, self.access_ipv6);
        let certificates = [self.access, self.core]
            .contains(&Transport::Tls)
            .then(|| add_tls(&mut config, [access, secure, core]));
        for overlay in &self.config {
            merge(&mut config, overlay.parse().unwrap());
        }
        let closed = format!("sip:{};transport=tcp", network.address(39, false));
        let mut config = config
            .to_string()
            .replace("$CORE", &core.to_string())
            .replace(
                "$ADMIN",
                &SocketAddr::new(core.ip(), super::admin::PORT).to_string(),
            )
            .replace("$ACCESS", &access.to_string())
            .replace("$SECURE", &secure.to_string())
            .replace("$CLOSED", &closed);
        for (name, parties) in [("$REGISTRAR", &registrars[..]), ("$ECSCF", &ecscf[..])] {
            for (index, party) in parties.iter().enumerate() {
                config = config.replace(&format!("{name}{index}"), &party.uri());
            }
        }
        let proxy = Proxy::ready(spawn(&config));
        Lab {
            proxy,
            registrars,
            scscf,
            ecscf,
            access,
            secure,
            core,
            _certificates: certificates,
            config,
            handsets: Cell::new(0),
            setup: self,
            network,
        }
    }

    /// Failover is slow and there are no probes, so that only a test of them meets either.
    fn usual_config(&self, network: &Network, access: SocketAddr) -> String {
        let (node, interface) = (Self::node(), network.interface());
        let (core, name_server) = (self.core, network.name_server());
        let trusted = if self.core_ipv6 {
            "::1/128".into()
        } else {
            format!("{}/28", network.ip(16))
        };
        format!(
            r#"
            [node]
            domain = "{HOME}"
            {node}
            [af_xdp]
            interfaces = ["{interface}"]
            [access]
            listen = ["udp:{access}", "tcp:{access}"]
            security = ["ip"]
            [core]
            listen = ["{core}:$CORE"]
            trusted = ["{trusted}"]
            registrars = ["$REGISTRAR0"]
            failover_after = "25s"
            [emergency]
            unregistered = true
            failover_after = "25s"
            progress_timeout = "30s"
            probe_interval = "off"
            ecscf = [{{ uri = "$ECSCF0", priority = 1 }}, {{ uri = "$ECSCF1", priority = 2 }}]
            numbers = {{ 112 = "sos", 911 = "sos", 110 = "sos.police" }}
            [[roaming]]
            domains = ["ims.mnc015.mcc234.3gppnetwork.org"]
            numbers = {{ 999 = "sos" }}
            [[roaming]]
            domains = ["ims.mnc001.mcc505.3gppnetwork.org"]
            numbers = {{ 000 = "sos", 106 = "sos.fire" }}
            [limits]
            source_rate = 0
            [dns]
            servers = ["{name_server}"]
            "#
        )
    }
}

pub(crate) struct Lab {
    pub(crate) proxy: Proxy,
    /// Only the first is configured, unless a test says otherwise.
    pub(crate) registrars: [Party; 2],
    /// Named by Service-Route, and not a registrar.
    pub(crate) scscf: Party,
    /// The first two are configured, in this order, unless a test says otherwise.
    pub(crate) ecscf: [Party; 3],
    /// The proxy's listeners.
    pub(crate) access: SocketAddr,
    pub(crate) core: SocketAddr,
    /// The listener for handsets with TLS, in a lab where either side uses that.
    pub(crate) secure: SocketAddr,
    _certificates: Option<TempDir>,
    pub(crate) config: String,
    handsets: Cell<u8>,
    setup: Setup,
    pub(crate) network: Network,
}

impl Lab {
    pub(crate) fn start() -> Self {
        Setup::default().start()
    }

    pub(crate) fn with(config: &str) -> Self {
        Setup::default().config(config).start()
    }

    /// An unregistered handset on an address of its own.
    pub(crate) fn handset(&self) -> Handset {
        let address = self
            .network
            .address(100 + self.handsets.get(), self.setup.access_ipv6);
        self.handset_at(address, self.setup.access)
    }

    pub(crate) fn handset_at(&self, address: SocketAddr, transport: Transport) -> Handset {
        let subscriber = self.handsets.replace(self.handsets.get() + 1);
        Handset::new(
            Party::new(
                &format!("handset{subscriber}"),
                address,
                transport,
                if transport == Transport::Tls {
                    self.secure
                } else {
                    self.access
                },
            ),
            subscriber,
        )
    }

    /// A host that sends to the core listener, and is not trusted.
    pub(crate) fn outsider(&self) -> Party {
        Party::new(
            "outsider",
            self.network.address(90, false),
            self.setup.core,
            self.core,
        )
    }

    /// A handset with a normal registration.
    #[track_caller]
    pub(crate) fn registered(&self) -> Handset {
        let handset = self.handset();
        self.register(&handset);
        handset
    }

    #[track_caller]
    pub(crate) fn emergency_registered(&self) -> Handset {
        let mut handset = self.handset();
        handset.sos = true;
        self.register(&handset);
        handset
    }

    /// One caller of each kind in TS 24.229 5.2.10.2 to 5.2.10.4.
    #[track_caller]
    pub(crate) fn emergency_callers(&self) -> [Handset; 3] {
        [
            self.handset(),
            self.emergency_registered(),
            self.registered(),
        ]
    }

    /// Returns the REGISTER as the registrar got it.
    #[track_caller]
    pub(crate) fn register(&self, handset: &Handset) -> Sip {
        self.register_with(handset, handset.register(), |ok| ok)
    }

    /// The same for any REGISTER, with the registrar's 200 changed by `edit`.
    #[track_caller]
    pub(crate) fn register_with(
        &self,
        handset: &Handset,
        register: Sip,
        edit: impl FnOnce(Sip) -> Sip,
    ) -> Sip {
        let register = self.registrars[0].expect(&handset.send(register));
        self.registrars[0].send(edit(self.registration_ok(handset, &register)));
        handset
            .registration
            .replace(Some(handset.expect_status(&register, 200)));
        register
    }

    #[track_caller]
    pub(crate) fn register_for(&self, handset: &Handset, seconds: u32) -> Sip {
        let register = handset.register().set("Expires", seconds);
        self.register_with(handset, register, |ok| {
            ok.set(
                "Contact",
                format!("<{}>;expires={seconds}", handset.contact()),
            )
        })
    }

    /// A registrar's 200. An emergency registration gets no Service-Route (TS 24.229 5.4.8.2).
    pub(crate) fn registration_ok(&self, handset: &Handset, register: &Sip) -> Sip {
        let contacts: Vec<_> = register
            .values("Contact")
            .iter()
            .map(|c| format!("{c};expires=3600"))
            .collect();
        let ok = self.registrars[0]
            .response(register, 200)
            .copying(register, &["Path"])
            .with_all("Contact", &contacts)
            .with(
                "P-Associated-URI",
                format!("<{}>, <{}>", handset.sip(), handset.tel()),
            );
        if handset.sos {
            ok
        } else {
            ok.with("Service-Route", self.scscf.route())
        }
    }

    /// A request of the S-CSCF for a registered handset.
    pub(crate) fn terminating(&self, handset: &Handset, method: &str) -> Sip {
        let request = self
            .scscf
            .new_request(method, &handset.contact(), CALLEE)
            .set("To", format!("<{}>", handset.tel()))
            .with("Route", handset.path())
            .with("P-Asserted-Identity", format!("<{CALLEE}>"))
            .with("P-Called-Party-ID", format!("<{}>", handset.tel()));
        match method {
            "INVITE" => request.with_body("application/sdp", SDP),
            _ => request,
        }
    }

    /// Sends a sentinel from `handset` to the core and back: a REGISTER that is refused. Once it
    /// has returned, whatever the handset's earlier messages caused has arrived too.
    #[track_caller]
    pub(crate) fn settle(&self, handset: &Party) {
        let identity = format!("sip:sentinel{}@{HOME}", unique());
        let sentinel = handset.new_request("REGISTER", &format!("sip:{HOME}"), &identity);
        let sentinel =
            self.registrars[0].expect(&handset.send(sentinel.set("To", format!("<{identity}>"))));
        self.registrars[0].answer(&sentinel, 403);
        handset.expect_status(&sentinel, 403);
    }

    /// Nothing more of the call of `sent` has reached `handset` or any part of the core.
    #[track_caller]
    pub(crate) fn assert_no_more_of(&self, handset: &Party, sent: &Sip) {
        self.settle(handset);
        for party in self
            .registrars
            .iter()
            .chain(&self.ecscf)
            .chain([&self.scscf, handset])
        {
            party.assert_no_more_of(sent);
        }
    }

    /// `request` gets no response, not even 100, and goes nowhere.
    #[track_caller]
    pub(crate) fn assert_dropped(&self, handset: &Party, request: Sip) {
        let request = handset.send(request);
        self.assert_no_more_of(handset, &request);
        assert!(
            handset
                .try_receive(|m| m.call_id() == request.call_id())
                .is_none(),
            "it got a 100"
        );
    }

    /// The handset's ordinary requests reach the S-CSCF under its identity.
    #[track_caller]
    pub(crate) fn assert_registered(&self, handset: &Handset) {
        let (message, _) = exchange(handset, &self.scscf, handset.message(CALLEE));
        assert_eq!(message.uris("P-Asserted-Identity"), [handset.sip()]);
    }

    #[track_caller]
    pub(crate) fn assert_unregistered(&self, handset: &Handset) {
        self.assert_dropped(handset, handset.invite(CALLEE));
    }
}

/// Returns the folder of the proxy's certificates.
fn add_tls(config: &mut Table, [access, secure, core]: [SocketAddr; 3]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let identity = AUTHORITY.issue(&[secure.ip(), core.ip()]);
    let mut overlay = format!("access.listen = ['udp:{access}', 'tcp:{access}', 'tls:{secure}']\n");
    for (key, content) in [
        ("certificate", identity.certificate),
        ("key", identity.key),
        ("ca", AUTHORITY.certificate()),
    ] {
        let path = folder.path().join(key);
        std::fs::write(&path, content).unwrap();
        overlay += &format!("tls.{key} = {path:?}\n");
    }
    merge(config, overlay.parse().unwrap());
    folder
}

fn variable(name: &str, default: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| default.into())
}

fn merge(base: &mut Table, overlay: Table) {
    for (key, value) in overlay {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(base)), Value::Table(overlay)) => merge(base, overlay),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
