import os
import numpy as np
from numpy.linalg import norm

from pyomo_dmpc.algorithms.interface import InterfaceModel, Step
from pyomo_dmpc.algorithms.network import Iterate, Network, Round, SubproblemFailure
from pyomo_dmpc.exchange.messages import Start

P=dict(give=1e-7, radius=1.0, rho=30, watch=2, debug=0, nu=2, grow=100)

def bounded_step(model, radius, penalty):
    shift=0.0
    for _ in range(40):
        try:
            step=model.step(shift)
            length=np.abs(step.shared+model.mismatch).max()
            if length<=radius or shift>1e3*penalty: return step
            shift=max(shift*4,1e-9*penalty, 0.1*abs(model.prices@step.shared)/ (step.shared@step.shared) if shift==0 else 0)
        except np.linalg.LinAlgError:
            shift=max(shift*10,1e-9*penalty)
    raise np.linalg.LinAlgError

def accelerate(network, iterate):
    layout=network.layout
    scale=network.copy_scale
    target=iterate.consensus[layout.variable]-iterate.prices*scale**2/iterate.penalty
    cur=network.solve(target, iterate.penalty, with_response=True)
    network.finish_iteration(cur,"plain")
    radius=P['radius']; nu=0; ref=None; bad=0; start=Start.KEEP; best=np.inf; rejects=0
    while True:
        scale=network.copy_scale
        if bad==0 or bad<=P['watch']:
            try:
                model=InterfaceModel(layout,cur,scale,P['give'])
                step=bounded_step(model,radius,cur.penalty)
            except np.linalg.LinAlgError:
                return network.iterate_at(cur)
            cap=P['grow']*max(np.abs(model.prices).max(), cur.cost.typical, cur.penalty*1e-2)
            alpha=min(1, cap/ (np.abs(step.prices).max()+1e-300), radius*2/(np.abs(step.shared).max()+1e-300))
            if bad==0:
                ref=(cur,model,step,scale); ralpha=alpha
                nu=P['nu']*norm(model.prices+alpha*step.prices)
                start=Start.KEEP
                if rejects==0: network.rescale(cur)
            else: start=Start.LATEST
        else:
            cur,model,step,_=ref; ralpha=alpha=ralpha*0.3; start=Start.CHECKPOINT
            radius=max(alpha*np.abs(step.shared).max(),1e-3)
        y=(model.prices+alpha*step.prices)
        s=(model.shared+alpha*step.shared)*scale if start is not Start.CHECKPOINT else (model.shared+alpha*step.shared)*ref[3]
        y=y/(scale if start is not Start.CHECKPOINT else ref[3])
        ns=network.copy_scale
        rho=max(P['rho']*np.abs(y*ns).max(), cur.penalty/10, 10*cur.cost.stiffest*0+cur.cost.typical)
        try:
            trial=network.solve(s-y*ns**2/rho, rho, with_response=True,start=start)
        except SubproblemFailure:
            bad=P['watch']+1; rejects+=1
            if rejects>6: raise
            continue
        r0,m0,st0,sc0=ref
        th0=norm(m0.mismatch); th=norm(layout.mismatch(trial.shared)/sc0)
        d=ralpha*st0.shared
        pred=(m0.prices+ralpha*st0.prices/2)@d+nu*(th0-norm(layout.mismatch(m0.shared+d)))
        act=r0.cost.value-trial.cost.value+nu*(th0-th)
        err=max(network.measure(trial))
        ok=act>=1e-4*pred-1e-9*abs(r0.cost.value) or err<0.3*best and err<1e-2
        best=min(best,err)
        if P['debug']: print(f'      a={alpha:.2g} len={np.abs(step.shared).max():.2g} sh={step.shift:.1e} |y|={np.abs(y*ns).max():.1e} pred={pred:.2e} act={act:.2e} rad={radius:.2g} ok={ok}')
        network.finish_iteration(trial,"newton" if ok else "trial")
        if ok:
            if act>0.5*pred: radius=min(max(radius,3*np.abs(d).max()),10)
            bad=0; rejects=0; cur=trial
        elif bad<P['watch']:
            bad+=1; cur=trial
        else:
            bad=P['watch']+1; rejects+=1
            if rejects>4: return network.iterate_at(r0)
