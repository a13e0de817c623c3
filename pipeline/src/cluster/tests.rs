pub(super) fn resolve(_: &str) -> Option<std::io::Result<Vec<std::net::SocketAddr>>> {
    None
}
