//! The kinds of step, and how likely each is.

#[derive(Clone, Copy)]
pub enum Step {
    CreateOrganization,
    Invite,
    Join,
    Accept,
    SetRole,
    Remove,
    Mint,
    Consent,
    Redeem,
    Revoke,
    ChangePassword,
    SignIn,
    LinkIdentity,
    Appoint,
    DisableOrEnable,
    ResetPassword,
    SetEmail,
    MakeOwner,
    AddUser,
    SwitchAuthentication,
}

#[rustfmt::skip]
pub const SINGLY: [Step; 24] = {
    use Step::*;
    [
        CreateOrganization, Invite, Invite, Join, Accept, SetRole, Remove, Mint, Mint, Consent, Redeem,
        Revoke, Revoke, ChangePassword, SignIn, SignIn, LinkIdentity, Appoint, DisableOrEnable,
        ResetPassword, SetEmail, MakeOwner, AddUser, SwitchAuthentication,
    ]
};

/// Kinds of step that bear on one another, and that chance alone seldom puts together. Who does
/// each, to whom and how is still random.
pub const STORIES: [&[Step]; 8] = {
    use Step::*;
    [
        &[Invite, Join, Mint, ResetPassword, SetEmail],
        &[Invite, Join, Mint, SetEmail, Mint, ResetPassword],
        &[Invite, Join, Appoint, MakeOwner, LinkIdentity],
        &[Invite, Invite, Appoint, SetRole],
        &[Invite, Invite, Remove, Accept],
        &[Invite, Invite, MakeOwner, Join],
        &[Consent, Consent, DisableOrEnable, DisableOrEnable, SignIn],
        &[
            SwitchAuthentication,
            CreateOrganization,
            Invite,
            Join,
            Appoint,
            SetRole,
            Mint,
            SwitchAuthentication,
        ],
    ]
};
