//! A caller's location in an INVITE (RFC 6442, RFC 4119, RFC 5491).

use std::str::FromStr;

use mayday_sip::HeaderName::Geolocation;
use quick_xml::escape::escape;

use crate::sip::{Sip, random_token};
use crate::xml::Element;

const PIDF: &str = "application/pidf+xml";

#[derive(Clone)]
pub(crate) enum Location {
    Reference(String),
    /// In degrees of WGS 84, and metres.
    Position {
        latitude: f64,
        longitude: f64,
        radius: Option<f64>,
    },
}

impl FromStr for Location {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fits = |c: char| c.is_ascii_graphic() && !"<>\"".contains(c);
        if text.contains(':') && text.chars().all(fits) {
            return Ok(Self::Reference(text.to_owned()));
        }
        let numbers: Result<Vec<f64>, _> = text.split(',').map(|it| it.trim().parse()).collect();
        match *numbers.unwrap_or_default() {
            [latitude, longitude, ref radius @ ..]
                if latitude.abs() <= 90.0
                    && longitude.abs() <= 180.0
                    && matches!(radius, [] | [0.0..1e8]) =>
            {
                Ok(Self::Position {
                    latitude,
                    longitude,
                    radius: radius.first().copied(),
                })
            }
            _ => Err("expected a URI, or LATITUDE,LONGITUDE[,METRES]"),
        }
    }
}

/// Gives an INVITE its body, with the location if there is one (TS 24.229 5.1.6.8.3 steps 7, 8).
pub(crate) fn convey(invite: Sip, sdp: String, location: Option<&Location>, caller: &str) -> Sip {
    let pointing_to = |invite: Sip, uri: &str| {
        (invite.with(Geolocation, format!("<{uri}>"))).with("Geolocation-Routing", "yes")
    };
    let shape = match location {
        None => return invite.with_body("application/sdp", sdp),
        Some(Location::Reference(uri)) => {
            return pointing_to(invite, uri).with_body("application/sdp", sdp);
        }
        Some(Location::Position {
            latitude,
            longitude,
            radius,
        }) => {
            let start = format!(
                r#"srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>{latitude} {longitude}</gml:pos>"#
            );
            match radius {
                None => format!("<gml:Point {start}</gml:Point>"),
                Some(radius) => format!(
                    "<gs:Circle {start}<gs:radius uom=\"urn:ogc:def:uom:EPSG::9001\">{radius}\
                     </gs:radius></gs:Circle>"
                ),
            }
        }
    };
    let (id, boundary) = (format!("{}@ue.invalid", random_token()), random_token());
    let body = format!(
        "--{boundary}\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n\
         --{boundary}\r\nContent-Type: {PIDF}\r\nContent-ID: <{id}>\r\n\
         Content-Disposition: render;handling=optional\r\n\r\n\
         <?xml version=\"1.0\" encoding=\"UTF-8\"?>\
         <presence xmlns=\"urn:ietf:params:xml:ns:pidf\" \
         xmlns:gp=\"urn:ietf:params:xml:ns:pidf:geopriv10\" \
         xmlns:gml=\"http://www.opengis.net/gml\" xmlns:gs=\"http://www.opengis.net/pidflo/1.0\" \
         entity=\"{}\"><tuple id=\"ue\"><status><gp:geopriv>\
         <gp:location-info>{shape}</gp:location-info><gp:usage-rules/>\
         </gp:geopriv></status></tuple></presence>\r\n--{boundary}--\r\n",
        escape(caller)
    );
    pointing_to(invite, &format!("cid:{id}"))
        .with_body(&format!("multipart/mixed;boundary={boundary}"), body)
}

/// Each location in a request, in words. A reference is not fetched.
pub(crate) fn describe(request: &Sip) -> Vec<String> {
    let mut places = request.uris(Geolocation);
    places.retain(|uri| !uri.starts_with("cid:"));
    let Some(body) = request.part(PIDF) else {
        return places;
    };
    let document = Element::parse(body).unwrap_or_default();
    let known = places.len();
    for shape in (document.all("location-info").iter()).flat_map(|info| &info.children) {
        let texts = |name| -> Vec<_> { shape.all(name).into_iter().map(Element::text).collect() };
        let position = [texts("pos"), texts("posList")].concat().join(", ");
        if shape.name == "civicAddress" {
            let parts = shape.children.iter();
            let parts: Vec<_> = parts
                .map(|it| format!("{}={}", it.name, it.text()))
                .collect();
            places.push(parts.join(", "));
        } else if let Some(radius) = texts("radius").first() {
            places.push(format!("{position}, within {radius} m"));
        } else if !position.is_empty() {
            places.push(position);
        }
    }
    if places.len() == known {
        places.push("a PIDF-LO that cannot be read".to_owned());
    }
    places
}
