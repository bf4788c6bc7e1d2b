//! An S-CSCF with its HSS built in (TS 24.229 5.4). Like any node of an IMS core, it believes
//! what its neighbours assert.

mod account;
mod authentication;
mod proxy;
mod reg_event;
mod registrar;
mod routing;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use clap::value_parser;
use mayday_sip::Method;

use self::account::Account;
use self::proxy::Proxy;
use self::reg_event::Change;
use crate::Result;
use crate::net::Hop;
use crate::node::{Node, Out, Terminal};
use crate::sip::Sip;
use crate::subscriber::{Source, Subscriber};

#[derive(clap::Parser)]
pub(crate) struct Options {
    /// Where to listen, on UDP and TCP
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.20:5080")]
    listen: SocketAddr,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    pub(crate) policy: Policy,
    #[command(flatten)]
    terminal: Terminal,
}

#[derive(clap::Args)]
pub(crate) struct Policy {
    /// The shortest normal registration
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    min_expires: u32,
    /// The longest normal registration
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    max_expires: u32,
    /// The longest emergency registration
    #[arg(long, value_name = "SECONDS", default_value_t = 1800)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    emergency_expires: u32,
    /// Give emergency registrations a Service-Route, so that their calls may pass the S-CSCF
    #[arg(long)]
    emergency_service_route: bool,
    /// Tell this application server of normal registrations, by third-party REGISTER
    #[arg(long, value_name = "[tcp:]ADDRESS:PORT", value_parser = Hop::parse)]
    application_server: Option<Hop>,
    /// Put an empty P-Debug-ID in the 200 of normal registrations
    #[arg(long)]
    debug_id: bool,
}

pub(crate) fn run(options: Options) -> Result<()> {
    let subscribers = options.source.load()?;
    (options.terminal).serve("S-CSCF", options.listen, |address| {
        Scscf::new(address, options.policy, &subscribers)
    })
}

pub(crate) struct Scscf {
    address: SocketAddr,
    policy: Policy,
    accounts: Vec<Account>,
    proxy: Proxy,
}

impl Scscf {
    pub(crate) fn new(address: SocketAddr, policy: Policy, subscribers: &[Subscriber]) -> Self {
        Self {
            address,
            policy,
            accounts: subscribers.iter().cloned().map(Account::new).collect(),
            proxy: Proxy::new(address),
        }
    }

    /// The account that has this public identity or GRUU.
    fn find(&self, uri: &str) -> Option<usize> {
        self.accounts.iter().position(|account| account.has(uri))
    }

    /// The address of a route through us, for a neighbour that uses `hop`.
    fn own_route(&self, user: &str, hop: Hop) -> String {
        let transport = hop.transport.uri_parameter();
        format!("<sip:{user}@{}{transport};lr>", self.address)
    }

    /// Ends the normal bindings of which `ends` holds. The emergency one is out of its reach.
    fn end_bindings(
        &mut self,
        user: usize,
        event: &'static str,
        ends: impl Fn(&account::Binding) -> bool,
        out: &mut Out,
    ) {
        let account = &mut self.accounts[user];
        let ended: Vec<_> = account.normal.extract_if(.., |it| ends(it)).collect();
        if !ended.is_empty() {
            out.note(format!("{}: registration ended ({event})", account.name()));
            account.notify(&Change { ended, event }, out);
            self.tell_application_server(user, out);
        }
    }
}

impl Node for Scscf {
    fn handle(&mut self, message: Sip, from: Hop, out: &mut Out) {
        match (message.status(), message.method()) {
            (Some(_), _) if self.proxy.handle_response(&message, out) => {}
            (Some(300..), Method::Notify) => {
                for account in &mut self.accounts {
                    account.unsubscribe(&message);
                }
            }
            (Some(_), _) => {}
            (None, Method::Register) => self.register(&message, from, out),
            (None, Method::Cancel) => self.proxy.cancel(&message, from, out),
            (None, method) => {
                if let Err(status) = self.route(&message, from, out)
                    && method != Method::Ack
                {
                    let (summary, uri) = (message.summary(), message.request_uri());
                    out.note(format!("{summary} {uri}: refused with {status}"));
                    out.send(message.response(status), from);
                }
            }
        }
    }

    fn handle_timeout(&mut self, out: &mut Out) {
        let now = out.now;
        for user in 0..self.accounts.len() {
            self.end_bindings(user, "expired", |binding| binding.expires <= now, out);
            let account = &mut self.accounts[user];
            account.expire_subscriptions(out);
            // TS 24.229 5.4.8.7: no subscriber hears of it.
            if (account.emergency.take_if(|binding| binding.expires <= now)).is_some() {
                out.note(format!(
                    "{}: emergency registration expired",
                    account.name()
                ));
            }
        }
        self.proxy.handle_timeout(now);
    }

    /// The network's own de-registration and re-authentication (TS 24.229 5.4.1.5, 5.4.1.6).
    /// Neither touches an emergency registration (5.4.8.4, 5.4.8.5).
    fn command(&mut self, words: &[&str], out: &mut Out) -> Result<()> {
        let [verb @ ("deregister" | "reauthenticate"), name] = *words else {
            return Err("commands: deregister NAME, reauthenticate NAME".into());
        };
        let user = (self.accounts.iter().position(|it| it.subscriber.is(name)))
            .ok_or_else(|| format!("there is no subscriber {name}"))?;
        if self.accounts[user].normal.is_empty() {
            return Err(format!("{name} has no normal registration").into());
        }
        match verb {
            "deregister" => self.end_bindings(user, "rejected", |_| true, out),
            _ => self.accounts[user].demand_authentication(out),
        }
        Ok(())
    }
}
