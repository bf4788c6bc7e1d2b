//! What each end of a security agreement says of itself (TS 33.203 annex H).

/// The protected ports of one end, and the SPIs with which it receives at them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Side {
    pub spi_c: u32,
    pub spi_s: u32,
    pub port_c: u16,
    pub port_s: u16,
}

impl Side {
    /// The names of the fields in a security header.
    pub const PARAMETERS: [&str; 4] = ["spi-c", "spi-s", "port-c", "port-s"];

    /// Asks `number` for each of [`Self::PARAMETERS`]. `None` if one is missing or too large.
    pub fn read(number: impl FnMut(&'static str) -> Option<u32>) -> Option<Self> {
        let [spi_c, spi_s, port_c, port_s] = Self::PARAMETERS.map(number);
        Some(Self {
            spi_c: spi_c?,
            spi_s: spi_s?,
            port_c: port_c?.try_into().ok()?,
            port_s: port_s?.try_into().ok()?,
        })
    }

    /// In the order of [`Self::PARAMETERS`].
    pub fn values(self) -> [u32; 4] {
        [
            self.spi_c,
            self.spi_s,
            self.port_c.into(),
            self.port_s.into(),
        ]
    }
}
