#pragma once

#include <cstdint>

#include "metrics/instruments.h"

namespace hither::server {

/// Where the time to answer a request with this verb is counted.
metrics::Histogram& request_time(std::uint8_t verb);

}  // namespace hither::server
