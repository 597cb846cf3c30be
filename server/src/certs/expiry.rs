//! Reads when a certificate expires, which rustls checks but does not reveal.

use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Result, BERReader, Tag};

/// The `notAfter` of an X.509 certificate in DER, in seconds since 1970. RFC 5280, section 4.1, gives the layout.
pub(super) fn expiry_seconds(certificate: &[u8]) -> Option<u64> {
    let parsed = yasna::parse_der(certificate, |reader| {
        reader.read_sequence(|fields| {
            let seconds = read_signed_part(fields.next())?;
            while fields.read_optional(|field| field.read_der())?.is_some() {}
            Ok(seconds)
        })
    });
    parsed.ok().map(|seconds| seconds.max(0) as u64)
}

fn read_signed_part(reader: BERReader) -> ASN1Result<i64> {
    reader.read_sequence(|fields| {
        fields.read_optional(|field| field.read_tagged(Tag::context(0), |version| version.read_der()))?;
        // The serial number, the signature's algorithm and the issuer.
        for _ in 0..3 {
            fields.next().read_der()?;
        }
        let seconds = fields.next().read_sequence(|validity| {
            validity.next().read_der()?;
            read_time(validity.next())
        })?;
        while fields.read_optional(|field| field.read_der())?.is_some() {}
        Ok(seconds)
    })
}

fn read_time(reader: BERReader) -> ASN1Result<i64> {
    Ok(if reader.lookahead_tag()? == TAG_UTCTIME {
        reader.read_utctime()?.datetime().unix_timestamp()
    } else {
        reader.read_generalized_time()?.datetime().unix_timestamp()
    })
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, date_time_ymd};

    use super::*;

    #[test]
    fn both_forms_of_time_are_read() {
        for (year, seconds) in [(2030, 1_893_456_000), (2100, 4_102_444_800)] {
            let mut params = CertificateParams::default();
            params.not_after = date_time_ymd(year, 1, 1);
            let certificate = params.self_signed(&KeyPair::generate().unwrap()).unwrap();
            assert_eq!(expiry_seconds(certificate.der()), Some(seconds));
            assert_eq!(expiry_seconds(&certificate.der()[..100]), None);
        }
    }
}
