#pragma once

#include <functional>

namespace hither::server {

class Coordinator;

/// Work for the coordinator's thread. It is dropped unrun while the metadata store is failing, and every
/// connection is then closed.
using Task = std::move_only_function<void(Coordinator&)>;
using Post = std::function<void(Task)>;

}  // namespace hither::server
