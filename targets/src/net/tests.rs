//! The socket layer over real loopback sockets.
