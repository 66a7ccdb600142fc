#pragma once

#include <memory>
#include <optional>

#include "base/clock.h"
#include "metrics/endpoint.h"
#include "proto/mount.pb.h"

/// The figures of a mount or an agent, for Prometheus and for `hither top`.
namespace hither::cli {

class MountService;

/// Null without an address. `service` must outlive it.
Result<std::unique_ptr<metrics::Endpoint>> start_mount_metrics(const std::optional<net::Address>& address,
                                                               MountService& service);

proto::ActivityReport report_activity(Duration age);

}  // namespace hither::cli
