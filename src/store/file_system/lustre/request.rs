//! Turns hints into the `lov_user_md_v1` that Lustre's ioctls take. Pure.

use super::{
    LOV_ALL_STRIPES, LOV_ALL_STRIPES_WIDE, LOV_MAX_STRIPE_COUNT, LOV_MIN_STRIPE_SIZE,
    LOV_USER_MAGIC_V1, StripeHints,
};

/// As a starting server: whichever Lustre likes.
const LOV_OFFSET_DEFAULT: u16 = 0xffff;
/// The largest that the field's 32 bits hold.
const LARGEST_STRIPE: u32 = u32::MAX - (LOV_MIN_STRIPE_SIZE - 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    stripe_size: u32,
    stripe_count: u16,
    stripe_offset: u16,
}

impl Request {
    const DEFAULT: Request =
        Request { stripe_size: 0, stripe_count: 0, stripe_offset: LOV_OFFSET_DEFAULT };

    /// The nearest that Lustre takes. `None` if the hints ask for nothing: even a request of
    /// defaults could replace a directory's progressive layout by a plain one.
    pub fn of(hints: StripeHints) -> Option<Request> {
        let stripe = hints.stripe.unwrap_or(0).min(LARGEST_STRIPE.into()) as u32;
        let first = hints.first_server.and_then(|first| u16::try_from(first).ok());
        let request = Request {
            stripe_size: stripe.next_multiple_of(LOV_MIN_STRIPE_SIZE),
            stripe_count: match hints.servers.unwrap_or(0) {
                -1 => LOV_ALL_STRIPES,
                count => count.clamp(0, LOV_MAX_STRIPE_COUNT.into()) as u16,
            },
            stripe_offset: first
                .filter(|&first| first < LOV_ALL_STRIPES_WIDE)
                .unwrap_or(LOV_OFFSET_DEFAULT),
        };
        (request != Request::DEFAULT).then_some(request)
    }

    /// The same without its starting server, if it has one and asks for more than that.
    pub fn on_any_server(self) -> Option<Request> {
        let rest = Request { stripe_offset: LOV_OFFSET_DEFAULT, ..self };
        (rest != self && rest != Request::DEFAULT).then_some(rest)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        self.with_magic(LOV_USER_MAGIC_V1)
    }

    fn with_magic(self, magic: u32) -> Vec<u8> {
        // Zeros leave `lmm_pattern` and `lmm_oi` to Lustre.
        let (pattern, object_id) = ([0; 4], [0; 16]);
        let fields: [&[u8]; _] = [
            &magic.to_ne_bytes(),
            &pattern,
            &object_id,
            &self.stripe_size.to_ne_bytes(),
            &self.stripe_count.to_ne_bytes(),
            &self.stripe_offset.to_ne_bytes(),
        ];
        fields.concat()
    }
}

/// Asks for a file's layout in the form that `magic` names. The count says how many stripes the
/// buffer has room for.
pub fn question(magic: u32) -> Vec<u8> {
    Request { stripe_size: 0, stripe_count: LOV_MAX_STRIPE_COUNT, stripe_offset: 0 }
        .with_magic(magic)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fields(servers: i64, stripe: u64, first_server: Option<u64>) -> Option<(u16, u32, u16)> {
        let hints = StripeHints { servers: Some(servers), stripe: Some(stripe), first_server };
        Request::of(hints).map(|it| (it.stripe_count, it.stripe_size, it.stripe_offset))
    }

    #[test]
    fn hints_become_the_nearest_values_that_lustre_takes() {
        assert_eq!(fields(4, 1 << 20, Some(0)), Some((4, 1 << 20, 0)));
        assert_eq!(fields(-1, 1, None), Some((0xffff, 65536, 0xffff)));
        assert_eq!(fields(65537, 65537, Some(65537)), Some((2000, 131_072, 0xffff)));
        assert_eq!(fields(-7, u64::MAX, Some(0xffe0)), Some((0, 0xffff_0000, 0xffff)));
    }

    #[test]
    fn hints_that_ask_for_defaults_make_no_request() {
        assert_eq!(Request::of(StripeHints::default()), None);
        assert_eq!(fields(0, 0, None), None);
        assert_eq!(fields(-2, 0, Some(1 << 16)), None);
    }
}
