#pragma once

#include "server/chunked/editor.h"
#include "server/chunked/places.h"

namespace hither::server {

/// Gives names to content that has been uploaded, and describes the last item. After a failure the caller
/// must undo the changes.
Result<proto::Description> publish(Places& places, Editor& editor, ChunkIndex& index,
                                   const proto::Place& place, const proto::Publish& request);

}  // namespace hither::server
