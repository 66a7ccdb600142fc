#pragma once

#include <set>
#include <string>

#include "net/frame.h"

namespace hither::compatibility {

using Facts = std::set<std::string>;

/// What a client acts on in a reply, as today's schemas read it. Leaves out what may differ from one run to
/// the next, such as times, stamps and free space.
Facts facts_of(const net::Frame& reply);

}  // namespace hither::compatibility
