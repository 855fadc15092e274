// The bindings of the No-U-Turn sampler.
#include "bindings.h"  // First, as Python requires.

#include "log_density.h"

namespace {}  // namespace

PyMethodDef sampler_methods[] = {
    {},
};
