#pragma once

namespace safius {

// nbdkit does not end while a client is connected, and lets no plugin close an idle connection.
// After this, SIGTERM and SIGINT also disconnect every client of a Unix socket.
// Call once, after nbdkit has set up its signals and forked.
void hang_up_on_stop_signals();

}  // namespace safius
