#pragma once

#include <string>

#include "net/authority.h"
#include "net/connection.h"

/// A conversation is a file of the frames that clients and a server exchanged, in their order and as they
/// were on the wire. Before each is one byte, which numbers its connection. The server only replies: a
/// recording must cause no recall or flush.
namespace hither::compatibility {

/// Prints an address, and passes on what clients send there, until the process is ended.
Result<void> record(const net::Authority& authority, const net::Dial& dial, const std::string& path);

/// Sends the requests again, to a server that starts from the same folder. Each reply must say at least what
/// the recorded one said. Prints how many it compared.
Result<void> replay(const net::Dial& dial, const std::string& path);

}  // namespace hither::compatibility
